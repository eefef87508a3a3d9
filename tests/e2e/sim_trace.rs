//! `sim trace`.

use std::fs::{self, File};

use serde_json::{Value, json};

use crate::harness::*;

/// A textbook's reference string. With three frames: FIFO misses 15 times, LRU 12 and Belady 9.
const PAGES: [u64; 20] = [7, 0, 1, 2, 0, 3, 0, 4, 2, 3, 0, 3, 2, 1, 2, 0, 1, 7, 0, 1];

fn replay(name: &str, bytes: impl AsRef<[u8]>, flags: &str) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join(name), bytes).unwrap();
    run(spancast(&format!("sim trace {name} {flags}")).current_dir(&folder))
}

fn column(output: &str, name: &str) -> Vec<u64> {
    let rows: Vec<Value> = serde_json::from_str(output).unwrap();
    rows.iter().map(|row| row[name].as_u64().unwrap()).collect()
}

fn lines(line: impl Fn(usize, u64) -> String) -> String {
    PAGES
        .iter()
        .enumerate()
        .map(|(position, &page)| line(position, page) + "\n")
        .collect()
}

fn oracle_general() -> Vec<u8> {
    let record = |(position, page): (usize, &u64)| {
        let next = PAGES[position + 1..]
            .iter()
            .position(|other| other == page)
            .map_or(-1, |at| (position + at + 2) as i64);
        [
            &(position as u32).to_le_bytes()[..],
            &page.to_le_bytes(),
            &100_u32.to_le_bytes(),
            &next.to_le_bytes(),
        ]
        .concat()
    };
    PAGES.iter().enumerate().flat_map(record).collect()
}

#[test]
fn one_trace_gives_the_same_misses_in_every_format_however_it_was_saved() {
    let csv = lines(|time, page| format!("{time},/{page},100"));
    let headed = format!("time,object,size\n{csv}");
    let excel = lines(|time, page| format!("100,0;\"two\nlines\"; \"{page}\" ;{time},5\n;;;"));
    let combined = lines(|time, page| {
        let start = format!("::1 - a b [01/May/2026:12:00:{time:02} +0200]");
        format!(
            "{start} \"GET /{page} HTTP/1.1\" 200 100 \"-\" \"x] \\\"y\"\n{start} \"\\\"\" 400 - \"-\" \"-\""
        )
    });
    let saved: [(&str, Vec<u8>); 10] = [
        ("keys", lines(|_, page| format!(" {page}\n")).into()),
        (
            "keys.txt",
            format!(
                "\u{feff}{}",
                lines(|_, page| page.to_string()).replace('\n', "\r")
            )
            .into(),
        ),
        ("bare.txt", csv.clone().into()),
        (
            "t.csv",
            format!("\u{feff}{}", headed.replace('\n', "\r\n")).into(),
        ),
        (
            "t.tsv",
            headed
                .replace(',', "\t")
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect(),
        ),
        (
            "excel.csv",
            format!("sep=;\n\nSIZE;note;Object;Time\n{excel}").into(),
        ),
        (
            "joined.csv.zst",
            zstd::encode_all(format!("size,object\n{headed}").as_bytes(), 0).unwrap(),
        ),
        ("access.log", combined.into()),
        ("t.oracleGeneral", oracle_general()),
        (
            "t.oracleGeneral.bin.zst",
            zstd::encode_all(&oracle_general()[..], 0).unwrap(),
        ),
    ];
    for (name, bytes) in saved {
        let output = replay(
            name,
            bytes,
            "--capacity 3,399B,50% --policy FIFO,lru,belady --object-size 100 --json",
        )
        .unwrap();
        assert_eq!(column(&output, "requests"), [20; 9], "{name}");
        assert_eq!(column(&output, "misses"), [15, 12, 9].repeat(3), "{name}");
        assert_eq!(
            column(&output, "miss_bytes")[..3],
            [1500, 1200, 900],
            "{name}"
        );
    }
}

#[test]
fn a_bad_trace_is_refused_with_its_line_and_cause() {
    let whole = zstd::encode_all(lines(|_, page| page.to_string()).as_bytes(), 0).unwrap();
    let cases: [(&str, Vec<u8>, &str); 14] = [
        (
            "t.csv",
            "time,object,size\r\n\r\n1,a,big\r\n".into(),
            "t.csv: line 3: size is \"big\"",
        ),
        (
            "t.csv",
            "object;size\na;1.000\n".into(),
            "line 2: size is \"1.000\"",
        ),
        (
            "t.csv",
            "time,object,size\nnoon,a,1\n".into(),
            "line 2: time is \"noon\"",
        ),
        (
            "t.csv",
            "time,object,size\n1,a,1\n2,a\n".into(),
            "line 3: size is \"\"",
        ),
        (
            "t.csv",
            "time,object,size\n1,a,b,1\n".into(),
            "line 2: it has more than 3 fields",
        ),
        (
            "t.csv",
            "time,object,size\n1,\"a,1\n2,b,1\n".into(),
            "line 2: a quote is left open",
        ),
        (
            "t.txt",
            "time,name,size\n1,a,1\n".into(),
            "no column \"object\"",
        ),
        ("t.txt", "a\nb\n".into(), "give --object-size"),
        ("t.txt", "\n".into(), "no requests"),
        ("t.txt", vec![b'a'; 2 << 20], "line 1: it is over 1.0 MiB"),
        ("t.bin", oracle_general(), "not text"),
        (
            "t.oracleGeneral",
            oracle_general()[..100].into(),
            "record 5 is cut short",
        ),
        ("t.zst", whole[..whole.len() - 3].into(), "incomplete"),
        ("t.gz", vec![0x1f, 0x8b, 8, 0], "zcat"),
    ];
    for (name, bytes, cause) in cases {
        let error = replay(name, bytes, "--capacity 1MiB").unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
    for flags in [
        "--capacity 0",
        "--capacity 1.5",
        "--capacity 200%",
        "--policy arc",
        "--capacity 1,1MiB --svg x",
    ] {
        assert!(replay("t.csv", "1,a,1\n", flags).is_err(), "{flags}");
    }
}

#[test]
fn a_nodes_own_log_replays_in_slices_to_what_the_node_fetched() {
    let origin = Origin::serving(film(10 * MIB));
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("log");
    let node = Node::with(
        &origin,
        &format!("--access-log {} --access-log-format json", log.display()),
    );
    for span in [0..10, 5..MIB + 1, 7 * MIB..7 * MIB + 10, MIB..MIB + 10] {
        node.range("/film", span).expect(206);
    }
    node.send("HEAD /film", &[], "").expect(200);
    eventually("the log is written", || {
        fs::read_to_string(&log).unwrap().matches('\n').count() == 5
    });
    let mut command = spancast("sim trace - --capacity 1GiB --slice-size 1MiB --policy lru --json");
    let output: Value =
        serde_json::from_str(&run(command.stdin(File::open(log).unwrap())).unwrap()).unwrap();
    assert_eq!(
        [&output[0]["requests"], &output[0]["miss_bytes"]],
        [&json!(5), &json!(origin.sent())]
    );
}

#[test]
fn lifetimes_follow_the_timestamps_of_the_trace() {
    let trace = "time,object\n0,a\n1.5,a\n3,a\n9,a\n";
    let misses = |flags| {
        column(
            &replay("t.csv", trace, &format!("--capacity 9 --json {flags}")).unwrap(),
            "misses",
        )
    };
    assert_eq!(misses("--policy lfu,lfu-ttl"), [1, 2]);
    assert_eq!(misses("--policy lfu-ttl --rp-lifetime 1s"), [4]);
}

#[test]
fn rp_crp_gives_an_object_the_lifetime_of_one_from_the_origin() {
    let misses = |trace| {
        let output = replay("t.csv", trace, "--capacity 9 --policy rp-crp --json").unwrap();
        column(&output, "misses")
    };
    // At the origin's three hops, a hit earns 3.67 s. It would earn 3 s at two, and 2.33 s at one.
    assert_eq!(
        misses("time,object\n0,a\n0.5,a\n3.5,a\n6.5,a\n9.5,a\n"),
        [1]
    );
    assert_eq!(misses("time,object\n0,a\n0,a\n3.6,a\n"), [1]);
    assert_eq!(misses("time,object\n0,a\n0,a\n3.7,a\n"), [2]);
}

#[test]
fn a_workload_gives_a_table_and_a_plot() {
    let plot = tempfile::NamedTempFile::new().unwrap();
    let command = format!(
        "sim trace --workload live --requests 5000 --svg {}",
        plot.path().display()
    );
    let table = run(&mut spancast(&command)).unwrap();
    assert_eq!(table, run(&mut spancast(&command)).unwrap());
    assert_eq!(
        table
            .lines()
            .filter(|line| line.starts_with("hc-lru") && line.contains(" 5000 "))
            .count(),
        5
    );
    let text = fs::read_to_string(plot).unwrap();
    let svg = roxmltree::Document::parse(&text).unwrap();
    assert_eq!(
        svg.descendants()
            .filter(|it| it.has_tag_name("circle"))
            .count(),
        2 * 3 * 5
    );
}

#[test]
fn lines_of_an_unknown_format_are_not_taken_for_keys() {
    let text = lines(|time, page| format!("{time} GET /{page} 200"));
    assert!(
        replay("a.log", &text, "")
            .unwrap_err()
            .contains("line 1: it has fields")
    );
    assert_eq!(
        column(
            &replay(
                "a.log",
                &text,
                "--format keys --capacity 3 --policy lru --json"
            )
            .unwrap(),
            "misses"
        ),
        [20]
    );
}
