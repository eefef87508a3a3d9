//! Fuzzes peers' messages. Whatever they say, a node neither panics nor ends a query that it never
//! began.

use std::time::Duration;

use super::placement::{Chain, DirectoryUpdate, Inventory, PlacementStrategy};
use super::*;
use crate::fuzz::run;

#[test]
fn searches_and_summaries() {
    let target = r#"{"key": 5, "span": {"start": 0, "end": 9}, "within_ms": 7, "shunned": ["c"]}"#;
    let query = format!(
        r#"{{"query": {{"id": 1, "asker": "a", "epoch": 1, "hops_left": 2, "wait_ms": 50, "spread": "summaries",
            "subject": {target}, "want": null}}}}"#
    );
    let seed = format!(
        r#"["AAEC/w==", [{query}, {{"decline": 1}}, {{"offer": 1}}, {{"petition": [2, {target}]}}]]"#
    );
    let table: Table = serde_json::from_str(r#"{"a": "a", "c": "c"}"#).unwrap();
    run(&[seed], |input| {
        let Ok((summary, messages)) = serde_json::from_slice::<(Summary, Vec<Message<()>>)>(input)
        else {
            return false;
        };
        let mut search = Search::new("b".into());
        search.install_table(Epoch(1), &table);
        search
            .summaries
            .handle_summary("c".into(), Epoch(1), summary);
        assert!(search.summary_for(&"a".into()).is_some());
        for message in messages {
            for from in ["a", "c"] {
                search.receive(from.into(), message.clone(), false, Duration::from_secs(1));
            }
        }
        assert_eq!(
            search
                .tick(Duration::from_secs(60))
                .iter()
                .find(|action| matches!(action, SearchAction::Finish { .. })),
            None
        );
        true
    });
}

#[test]
fn directory_updates() {
    let block = |number| format!(r#"{{"title": 1, "number": {number}}}"#);
    let entries = ["kept", "trail", "watched"]
        .map(|kind| format!(r#"[["{kind}", {}], 1]"#, block(2)))
        .join(",");
    let seed = format!(
        r#"{{"from": "a", "number": 1, "follows": null, "room": 9, "statements": [{entries}],
            "references": [[{}, 3]]}}"#,
        block(0)
    );
    run(&[seed], |input| {
        let Ok(update) = serde_json::from_slice::<DirectoryUpdate>(input) else {
            return false;
        };
        let inventory = || Inventory::new("b".into(), 4);
        let names = vec!["a".into(), "b".into()];
        let policy = crate::eviction::PolicyKind::Lru.build(4, Duration::ZERO);
        let strategies: [Box<dyn PlacementStrategy>; 2] = [
            Box::new(Chain::new(inventory())),
            Box::new(placement::GroupMember::new(inventory(), policy)),
        ];
        strategies.map(|mut strategy| {
            strategy.set_members(names.clone(), Vec::new());
            let info = placement::testing::info(1, 0, 4);
            strategy.record_access(&info, placement::BlockAccess::WHOLE, Duration::ZERO);
            strategy.place(&info, true, Duration::ZERO);
            strategy.set_size(info.block, 1);
            let is_in_sequence = strategy.handle_update(&update) & strategy.handle_update(&update);
            strategy.tick(Duration::from_secs(600));
            is_in_sequence
        })[0]
    });
}
