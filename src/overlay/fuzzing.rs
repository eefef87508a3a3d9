//! Peers' messages, fuzzed. Whatever they say, a node neither panics nor ends a query that it never began.

use std::time::Duration;

use super::placement::{Chain, Holdings, Notice, Placer};
use super::*;
use crate::fuzz::run;

#[test]
fn searches_and_summaries() {
    let subject = r#"{"key": 5, "span": {"start": 0, "end": 9}, "within_ms": 7, "shunned": ["c"]}"#;
    let query = format!(
        r#"{{"query": {{"id": 1, "asker": "a", "epoch": 1, "hops_left": 2, "wait_ms": 50, "spread": "summaries",
            "subject": {subject}, "want": null}}}}"#
    );
    let seed = format!(r#"["AAEC/w==", [{query}, {{"decline": 1}}, {{"offer": 1}}, {{"petition": [2, {subject}]}}]]"#);
    let table: Table = serde_json::from_str(r#"{"a": "a", "c": "c"}"#).unwrap();
    run(&[seed], |input| {
        let Ok((summary, messages)) = serde_json::from_slice::<(Summary, Vec<Message<()>>)>(input) else {
            return false;
        };
        let mut search = Search::new("b".into());
        search.adopt(Epoch(1), &table);
        search.summaries.hear("c".into(), Epoch(1), summary);
        assert!(search.summary_for(&"a".into()).is_some());
        for message in messages {
            for from in ["a", "c"] {
                search.receive(from.into(), message.clone(), false, Duration::from_secs(1));
            }
        }
        assert_eq!(search.tick(Duration::from_secs(60)).iter().find(|it| matches!(it, Action::Finish { .. })), None);
        true
    });
}

#[test]
fn placement_notices() {
    let block = |number| format!(r#"{{"title": 1, "number": {number}}}"#);
    let statements = ["kept", "trail", "watched"].map(|kind| format!(r#"[["{kind}", {}], 1]"#, block(2))).join(",");
    let seed = format!(
        r#"{{"from": "a", "number": 1, "follows": null, "room": 9, "statements": [{statements}],
            "references": [[{}, 3]]}}"#,
        block(0)
    );
    run(&[seed], |input| {
        let Ok(notice) = serde_json::from_slice::<Notice>(input) else { return false };
        let holdings = || Holdings::new("b".into(), 4);
        let (names, policy) = (vec!["a".into(), "b".into()], crate::eviction::PolicyKind::Lru.build(4, Duration::ZERO));
        let placers: [Box<dyn Placer>; 2] =
            [Box::new(Chain::new(holdings())), Box::new(placement::GroupMember::new(holdings(), policy))];
        placers.map(|mut placer| {
            placer.adopt(names.clone(), Vec::new());
            let parcel = placement::testing::parcel(1, 0, 4);
            placer.view(&parcel, placement::Visit::WHOLE, Duration::ZERO);
            placer.place(&parcel, true, Duration::ZERO);
            placer.weigh(parcel.block, 1);
            let is_heard = placer.hear(&notice) & placer.hear(&notice);
            placer.tick(Duration::from_secs(600));
            is_heard
        })[0]
    });
}
