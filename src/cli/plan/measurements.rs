//! Reads round trips from a CSV as spreadsheets and scripts save it.

use anyhow::{Context, Result, bail, ensure};
use csv::{ReaderBuilder, StringRecord, Trim};

use crate::overlay::{Measurement, Network};

const COLUMNS: [&str; 4] = ["src", "dst", "rtt_ms", "hops"];
/// The tables grow with the square of this.
const MAX_NODES: usize = 2000;
const MAX_NAME: usize = 253;
const MAX_RTT_MS: f64 = 3.6e6;

/// The position of each of [`COLUMNS`].
struct Layout {
    positions: [Option<usize>; 4],
    width: usize,
}

pub fn read(text: &str) -> Result<Network> {
    let is_content = |line: &&str| !line.trim().is_empty() && !line.starts_with('#') && !line.starts_with("sep=");
    let first = text.lines().find(is_content).unwrap_or_default();
    let delimiter =
        [b'|', b'\t', b';', b','].into_iter().max_by_key(|&it| first.matches(char::from(it)).take(2).count());
    let mut reader = ReaderBuilder::new();
    reader.delimiter(delimiter.unwrap_or(b',')).has_headers(false).flexible(true).trim(Trim::All);

    let (mut network, mut layout, mut rows) = (Network::default(), None, 0);
    for record in reader.from_reader(text.as_bytes()).into_records() {
        let record = record?;
        let is_remark = |first: &str| first.starts_with('#') || (layout.is_none() && first.starts_with("sep="));
        let is_row = record.len() >= 3 && record.iter().any(|field| number(field).is_some());
        if record.iter().all(str::is_empty) || (!is_row && record.get(0).is_some_and(is_remark)) {
            continue;
        }
        // The reader's own line number is that of any blank lines before the record.
        let line = || {
            let start = record.position().map_or(0, |position| position.byte() as usize);
            let start = text.len() - text[start..].trim_start_matches('\n').len();
            format!("line {}", text[..start].matches('\n').count() + 1)
        };
        // A heading may come again where files were joined.
        if let Some(heading) = Layout::of_heading(&record).with_context(line)? {
            layout = Some(heading);
            continue;
        }
        let layout = layout.get_or_insert(Layout { positions: [0, 1, 2, 3].map(Some), width: COLUMNS.len() });
        layout.add(&record, &mut network).with_context(line)?;
        rows += 1;
    }
    ensure!(rows > 0, "it has no measurements; expected rows of src,dst,rtt_ms");
    Ok(network)
}

/// A decimal comma counts as a point.
fn number(field: &str) -> Option<f64> {
    field.parse().or_else(|_| field.replacen(',', ".", 1).parse()).ok()
}

impl Layout {
    fn of_heading(record: &StringRecord) -> Result<Option<Self>> {
        let is_named = |field: &str, name: &str| field.trim_matches(['\u{feff}', '"']).eq_ignore_ascii_case(name);
        let positions = COLUMNS.map(|name| record.iter().position(|field| is_named(field, name)));
        let has_number = || record.iter().any(|field| number(field).is_some());
        if positions[..3].iter().any(Option::is_none) && (positions == [None; 4] || has_number()) {
            return Ok(None);
        }
        for (name, position) in COLUMNS.into_iter().zip(positions) {
            ensure!(position.is_some() || name == "hops", "there is no column {name:?}; expected src, dst and rtt_ms");
            ensure!(record.iter().filter(|field| is_named(field, name)).count() <= 1, "there are two columns {name:?}");
        }
        Ok(Some(Self { positions, width: record.len() }))
    }

    fn add(&self, record: &StringRecord, network: &mut Network) -> Result<()> {
        ensure!(record.iter().skip(self.width).all(str::is_empty), "it has more than {} fields", self.width);
        let [from, to, rtt, hops] =
            self.positions.map(|position| position.and_then(|at| record.get(at)).unwrap_or_default());
        for (column, name) in [("src", from), ("dst", to)] {
            ensure!(!name.is_empty(), "{column} is empty; expected src, dst and rtt_ms");
            ensure!(
                name.len() <= MAX_NAME && !name.contains('\n'),
                "{column} is too long for a name; is a quote left open?"
            );
            ensure!(network.add_node(&name.into()) < MAX_NODES, "the most is {MAX_NODES} nodes");
        }
        let shown = |field: &str| field.chars().take(40).collect::<String>();
        let Some(rtt_ms) = number(rtt).filter(|ms| (0.0..=MAX_RTT_MS).contains(ms)) else {
            bail!("rtt_ms is {:?}; expected milliseconds, such as 12.5", shown(rtt));
        };
        let count = number(hops).filter(|count| count.fract() == 0.0 && (0.0..=255.0).contains(count));
        ensure!(count.is_some() || hops.is_empty(), "hops is {:?}; expected a whole number up to 255", shown(hops));
        network.add(&from.into(), &to.into(), Measurement { rtt_ms, hops: count.map(|count| count as u32) });
        Ok(())
    }
}
