//! The `plan`, `demo` and `status` commands.

use std::fs;
use std::io::{BufRead, BufReader};

use serde_json::{Value, json};

use crate::harness::*;

fn plan(bytes: impl AsRef<[u8]>, flags: &str) -> Result<String, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    run(&mut spancast(&format!(
        "plan {} {flags}",
        file.path().display()
    )))
}

#[test]
fn plan_reads_a_csv_however_it_was_saved() {
    let plain = "src,dst,rtt_ms\na,b,10\nb,a,21\nb,c,5\na,c,99\n";
    let expected = plan(plain, "--json").unwrap();
    let tree: Value = serde_json::from_str(&expected).unwrap();
    assert_eq!(
        (&tree["tree"][0]["rtt_ms"], &tree["tables"]["a"]),
        (&json!(15.5), &json!({"b": "b", "c": "b"}))
    );
    assert!(plan(plain, "").unwrap().contains("sum to 20.5 ms"));
    let saved = [
        format!("\u{feff}{}", plain.replace('\n', "\r\n")).into_bytes(),
        plain
            .replace(',', "\t")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect(),
        "sep=;\nRTT_ms; note ;Dst;SRC\n\n15,5;;b;a\n;;;\n5;\"x;y\";c;b\n# far\n99;;c;a".into(),
        "a,b,15.5\nb,c,5\na,c,99\na,a,0\n".into(),
    ];
    for bytes in &saved {
        assert_eq!(plan(bytes, "--json").unwrap(), expected);
    }
}

#[test]
fn names_that_differ_only_in_case_or_unicode_form_stay_apart_with_a_warning() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = "src,dst,rtt_ms\nParis,Z\u{fc}rich,9\nparis,Paris,1\nparis,Zu\u{308}rich,8\nParis.,Zurich,7\nZurich,Paris,6\n";
    fs::write(&file, text).unwrap();
    let output = spancast("plan").arg(file.path()).output().unwrap();
    assert!(output.status.success());
    assert!(output.stdout.starts_with(b"Tree: 6 nodes"));
    let stderr = String::from_utf8(output.stderr).unwrap();
    let warnings: Vec<_> = stderr.lines().collect();
    let expected = [
        r#""Paris" (line 2) and "paris" (line 3) differ only in case"#,
        r#""Z\u{fc}rich" (line 2) and "Zu\u{308}rich" (line 4) differ only in Unicode form"#,
        r#""Paris" (line 2) and "Paris." (line 5) differ only in a stray character"#,
    ];
    assert_eq!(warnings.len(), expected.len(), "{stderr}");
    for (warning, names) in warnings.into_iter().zip(expected) {
        assert!(warning.contains(names), "{warning}");
        assert!(warning.ends_with("spell it the same on every line"));
    }
}

#[test]
fn plan_names_the_line_and_the_cause_of_a_bad_row() {
    let cases = [
        (
            "src,dst,rtt_ms\n\n\na,b,fast\n",
            "line 4: rtt_ms is \"fast\"",
        ),
        ("a,b,1\na,c,-1\n", "line 2: rtt_ms"),
        ("a,b,NaN\n", "line 1: rtt_ms"),
        ("a,b,1,2.5\n", "line 1: hops"),
        (
            "src,dst,rtt_ms\na,b,1,5\n",
            "line 2: it has more than 3 fields",
        ),
        ("src,dst,ms\na,b,1\n", "no column \"rtt_ms\""),
        ("a,,1\n", "dst is empty"),
        ("", "no measurements"),
    ];
    for (text, cause) in cases {
        let error = plan(text, "").unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn the_demo_shows_a_miss_a_peer_hit_and_a_hit_of_a_folders_file() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("my film's.mp4"), content(1, 0..MIB)).unwrap();
    let (output, input) = std::io::pipe().unwrap();
    let _demo =
        Process::spawn(spancast(&format!("demo --dir {}", folder.path().display())).stdout(input));
    let lines = BufReader::new(output)
        .lines()
        .map(Result::unwrap)
        .take_while(|line| !line.contains("Ctrl-C"));
    let urls: Vec<_> = lines
        .filter_map(|line| {
            let arguments = line.trim().strip_prefix("curl ")?;
            let (_, url) = arguments.split_once("http://")?;
            Some(url.to_owned())
        })
        .collect();
    assert_eq!(urls.len(), 3);
    for (url, cache_status) in urls.iter().zip(["detail=origin", "detail=peer", "; hit"]) {
        let (address, path) = url.split_at(url.find('/').unwrap());
        send_request(address.parse().unwrap(), &format!("GET {path}"), &[], "")
            .response()
            .expect_file(1, MIB)
            .by(cache_status);
    }
}

#[test]
fn status_warns_when_a_node_has_lost_its_manager_and_accepts_a_list_of_managers() {
    let mut cluster = Cluster::before(&Origin::serving(film(9)));
    let [node] = cluster.form("");
    let status = || {
        run(&mut spancast(&format!(
            "status --admin http://{}",
            node.admin
        )))
        .unwrap()
    };
    assert!(!status().contains("TROUBLE"));
    cluster.manager.process.kill();
    eventually("a warning", || {
        status().contains("cannot report to the manager")
    });

    let dead = cluster.manager.address;
    cluster.restart_manager("state");
    eventually("the warning clears", || !status().contains("TROUBLE"));
    let managers = format!("--manager http://{dead},http://{}", cluster.manager.address);
    assert!(
        run(&mut spancast(&format!("status {managers}")))
            .unwrap()
            .contains("Tree of epoch")
    );
    assert!(
        run(&mut spancast(&format!("purge /a {managers}")))
            .unwrap()
            .contains("purged on a")
    );
}
