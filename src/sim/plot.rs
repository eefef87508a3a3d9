//! Line charts, as SVG and as text.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

use super::table::Table;

const PANEL: (u32, u32) = (620, 400);
const LEGEND_WIDTH: u32 = 130;
const FONT: &str = "sans-serif";
const COLOURS: [u32; 11] = [
    0xd55e00, 0x0072b2, 0x009e73, 0xcc79a7, 0x222222, 0xe69f00, 0x56b4e9, 0x882255, 0x999933,
    0x888888, 0x332288,
];

pub struct Line {
    pub name: String,
    /// One for each of the chart's `xs`.
    pub ys: Vec<f64>,
}

pub struct Chart {
    pub title: String,
    pub x_name: String,
    pub y_name: String,
    /// Rising.
    pub xs: Vec<f64>,
    pub is_x_logarithmic: bool,
    pub lines: Vec<Line>,
}

/// Draws the charts two abreast.
pub fn svg(charts: &[Chart]) -> Result<String> {
    let (mut text, columns) = (String::new(), charts.len().clamp(1, 2));
    let rows = charts.len().div_ceil(columns);
    let page =
        SVGBackend::with_string(&mut text, (PANEL.0 * columns as u32, PANEL.1 * rows as u32))
            .into_drawing_area();
    page.fill(&WHITE)?;
    charts
        .iter()
        .zip(page.split_evenly((rows, columns)))
        .try_for_each(|(chart, panel)| chart.draw(&panel))?;
    page.present()?;
    drop(page);
    Ok(text)
}

/// At most three digits that matter, and no needless zeros.
fn short(number: f64) -> String {
    let decimals = (2.0 - number.abs().max(1e-6).log10().floor()).max(0.0) as usize;
    let text = format!("{number:.decimals$}");
    if decimals > 0 {
        text.trim_end_matches('0').trim_end_matches('.').to_owned()
    } else {
        text
    }
}

impl Chart {
    pub fn table(&self) -> Table {
        let mut table = Table::new(
            [self.x_name.clone()]
                .into_iter()
                .chain(self.xs.iter().map(|&x| short(x))),
        );
        for Line { name, ys } in &self.lines {
            table.add(
                [name.clone()]
                    .into_iter()
                    .chain(ys.iter().map(|y| format!("{y:.1}"))),
            );
        }
        table
    }

    fn draw(&self, panel: &DrawingArea<SVGBackend, Shift>) -> Result<()> {
        let (plot, legend) = panel.split_horizontally(PANEL.0 - LEGEND_WIDTH);
        let places: Vec<_> = self
            .xs
            .iter()
            .map(|&x| if self.is_x_logarithmic { x.log2() } else { x })
            .collect();
        let (left, right) = (
            places.first().copied().unwrap_or(0.0),
            places.last().copied().unwrap_or(0.0),
        );
        let margin = if right > left {
            (right - left) / 30.0
        } else {
            1.0
        };
        let top = self
            .lines
            .iter()
            .flat_map(|line| &line.ys)
            .fold(1e-3, |top, &y| y.max(top))
            * 1.05;
        let mut chart = ChartBuilder::on(&plot)
            .caption(&self.title, (FONT, 19))
            .margin(12)
            .x_label_area_size(46)
            .y_label_area_size(60)
            .build_cartesian_2d(left - margin..right + margin, 0.0..top)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .x_labels(0)
            .x_desc(&self.x_name)
            .y_desc(&self.y_name)
            .y_label_formatter(&|&y| short(y))
            .label_style((FONT, 15))
            .draw()?;
        // The x axis is marked at the measured values, as many as have room.
        let mut marked = f64::MIN;
        for (&place, &x) in places.iter().zip(&self.xs) {
            if place - marked > (right - left) / 11.0 {
                let (across, down) = chart.backend_coord(&(place, 0.0));
                let (origin, text) = (panel.get_base_pixel(), short(x));
                let at = (
                    across - origin.0 - 3 * text.len() as i32,
                    down - origin.1 + 8,
                );
                panel.draw_text(&text, &(FONT, 15).into(), at)?;
                marked = place;
            }
        }
        for (row, (line, colour)) in (0..).zip(self.lines.iter().zip(COLOURS.into_iter().cycle())) {
            let [_, red, green, blue] = colour.to_be_bytes();
            let style = RGBColor(red, green, blue).filled().stroke_width(2);
            chart.draw_series(
                LineSeries::new(places.iter().copied().zip(line.ys.iter().copied()), style)
                    .point_size(3),
            )?;
            let y = 50 + 22 * row;
            legend.draw(&PathElement::new([(0, y + 6), (18, y + 6)], style))?;
            legend.draw_text(&line.name, &(FONT, 15).into(), (24, y))?;
        }
        Ok(())
    }
}
