//! The text and charts that an experiment produces.

use std::fmt::Display;

use crate::sim::{Chart, Line};

/// The output of a rerun: text to print, and charts to draw.
pub struct Findings {
    pub text: String,
    pub charts: Vec<Chart>,
}

impl Findings {
    /// Findings whose text is each chart as a table, followed by `summary`.
    pub fn with_tables(charts: Vec<Chart>, summary: impl Display) -> Self {
        let tables = charts
            .iter()
            .map(|chart| format!("{}, {}\n{}\n", chart.title, chart.y_name, chart.table()));
        Self {
            text: format!("{}{summary}", tables.collect::<String>()),
            charts,
        }
    }
}

/// Builds a chart with a line for each of `series`. `y` gives a series' value at an x.
pub fn chart<L: Copy>(
    [title, x_name, y_name]: [&str; 3],
    xs: &[f64],
    series: &[(&str, L)],
    y: impl Fn(L, f64) -> f64,
) -> Chart {
    let line = |&(name, key): &(&str, L)| Line {
        name: name.to_owned(),
        ys: xs.iter().map(|&x| y(key, x)).collect(),
    };
    Chart {
        title: title.to_owned(),
        x_name: x_name.to_owned(),
        y_name: y_name.to_owned(),
        xs: xs.to_vec(),
        is_x_logarithmic: false,
        lines: series.iter().map(line).collect(),
    }
}
