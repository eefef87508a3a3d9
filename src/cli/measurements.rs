//! Reads round-trip times from a CSV of `src,dst,rtt_ms[,hops]`.

use anyhow::{Context, Result, bail, ensure};

use super::spellings::Spellings;
use crate::config::{Lines, Row, Rows, decimal, excerpt};
use crate::overlay::{MAX_NODES, MAX_RTT_MS, Measurement, Network, NodeName};

pub const MAX_FILE: u64 = 256 << 20;
const COLUMNS: [&str; 4] = ["src", "dst", "rtt_ms", "hops"];
const MAX_NAME_LEN: usize = 253;

/// The order of a file's columns.
struct Layout {
    /// The position of each of [`COLUMNS`].
    positions: [Option<usize>; 4],
    width: usize,
}

/// Reads the network, and warns on standard error of names that may be one node's.
pub fn read(text: &str) -> Result<Network> {
    let mut spellings = Spellings::default();
    let network = parse(text, &mut spellings)?;
    for warning in spellings.warnings {
        eprintln!("warning: {warning}");
    }
    Ok(network)
}

fn parse(text: &str, spellings: &mut Spellings) -> Result<Network> {
    let mut rows = Rows::new(Lines::new(text.as_bytes())?)?;
    let mut network = Network::default();
    let mut layout = None;
    let mut is_empty = true;
    while let Some(row) = rows.next()? {
        let line = || format!("line {}", row.line);
        // Concatenated files repeat the header row.
        if let Some(named) = Layout::from_header_row(row).with_context(line)? {
            layout = Some(named);
            continue;
        }
        let layout = layout.get_or_insert(Layout {
            positions: [0, 1, 2, 3].map(Some),
            width: COLUMNS.len(),
        });
        layout
            .add(row, &mut network, spellings)
            .with_context(line)?;
        is_empty = false;
    }
    ensure!(
        !is_empty,
        "it has no measurements; expected rows of src,dst,rtt_ms"
    );
    Ok(network)
}

impl Layout {
    /// Returns `None` if the row is data and not a header row.
    fn from_header_row(row: Row) -> Result<Option<Self>> {
        let mut positions = [None; 4];
        for (position, name) in positions.iter_mut().zip(COLUMNS) {
            *position = row.column(name)?;
        }
        let lacks_required_column = positions[..3].iter().any(Option::is_none);
        if lacks_required_column && (positions == [None; 4] || row.has_number()) {
            return Ok(None);
        }
        for (name, position) in COLUMNS.into_iter().zip(positions) {
            ensure!(
                position.is_some() || name == "hops",
                "there is no column {name:?}; expected src, dst and rtt_ms"
            );
        }
        Ok(Some(Self {
            positions,
            width: row.width(),
        }))
    }

    fn add(&self, row: Row, network: &mut Network, spellings: &mut Spellings) -> Result<()> {
        row.expect_within(self.width)?;
        let [from, to, rtt, hops] = self
            .positions
            .map(|position| position.map_or(&b""[..], |at| row.get(at)));
        let mut node = |column: &str, name: &[u8]| {
            ensure!(
                !name.is_empty(),
                "{column} is empty; expected src, dst and rtt_ms"
            );
            ensure!(
                name.len() <= MAX_NAME_LEN && !name.contains(&b'\n'),
                "{column} is not a name; is a quote left open?"
            );
            let name = NodeName::from(String::from_utf8_lossy(name).trim());
            if !network.has_node(&name) {
                spellings.add(name.as_str(), row.line);
            }
            ensure!(
                network.add_node(&name) < MAX_NODES,
                "the maximum is {MAX_NODES} nodes"
            );
            Ok(name)
        };
        let from = node("src", from)?;
        let to = node("dst", to)?;
        let Some(rtt_ms) = decimal(rtt).filter(|ms| (0.0..=MAX_RTT_MS).contains(ms)) else {
            bail!(
                "rtt_ms is {}; expected milliseconds, such as 12.5",
                excerpt(rtt)
            );
        };
        let count =
            decimal(hops).filter(|count| count.fract() == 0.0 && (0.0..=255.0).contains(count));
        ensure!(
            count.is_some() || hops.is_empty(),
            "hops is {}; expected a whole number up to 255",
            excerpt(hops)
        );
        network.add(
            &from,
            &to,
            Measurement {
                rtt_ms,
                hops: count.map(|count| count as u32),
            },
        );
        Ok(())
    }
}

#[test]
fn fuzz_measurements() {
    crate::fuzz::run(
        &[
            "src,dst,rtt_ms,hops\na,b,1.5,3\n\"b\",c,20,\n",
            "a;b;1,5\r\n",
        ],
        |input| parse(&String::from_utf8_lossy(input), &mut Spellings::default()).is_ok(),
    );
}
