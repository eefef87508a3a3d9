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

/// One named series of a [`Chart`].
pub struct Line {
    pub name: String,
    /// One for each of the chart's `xs`.
    pub ys: Vec<f64>,
}

/// A line chart, whose lines share their x values.
pub struct Chart {
    pub title: String,
    pub x_name: String,
    pub y_name: String,
    /// In ascending order.
    pub xs: Vec<f64>,
    pub is_x_logarithmic: bool,
    pub lines: Vec<Line>,
}

/// Draws the charts in two columns.
pub fn svg(charts: &[Chart]) -> Result<String> {
    let mut text = String::new();
    let columns = charts.len().clamp(1, 2);
    let rows = charts.len().div_ceil(columns);
    let page =
        SVGBackend::with_string(&mut text, (PANEL.0 * columns as u32, PANEL.1 * rows as u32))
            .into_drawing_area();
    page.fill(&WHITE)?;
    for (chart, panel) in charts.iter().zip(page.split_evenly((rows, columns))) {
        chart.draw(&panel)?;
    }
    page.present()?;
    drop(page);
    Ok(text)
}

/// Formats a number with decimals only up to the third significant digit, and no trailing zeros.
fn format_short(number: f64) -> String {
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
                .chain(self.xs.iter().map(|&x| format_short(x))),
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
        let positions: Vec<_> = self
            .xs
            .iter()
            .map(|&x| if self.is_x_logarithmic { x.log2() } else { x })
            .collect();
        let left = positions.first().copied().unwrap_or(0.0);
        let right = positions.last().copied().unwrap_or(0.0);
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
            .y_label_formatter(&|&y| format_short(y))
            .label_style((FONT, 15))
            .draw()?;
        // The x axis is labelled at the measured values, skipping those that would overlap.
        let mut last_labelled = f64::MIN;
        for (&position, &x) in positions.iter().zip(&self.xs) {
            if position - last_labelled > (right - left) / 11.0 {
                let (pixel_x, pixel_y) = chart.backend_coord(&(position, 0.0));
                let (panel_x, panel_y) = panel.get_base_pixel();
                let text = format_short(x);
                let at = (
                    pixel_x - panel_x - 3 * text.len() as i32,
                    pixel_y - panel_y + 8,
                );
                panel.draw_text(&text, &(FONT, 15).into(), at)?;
                last_labelled = position;
            }
        }
        for (row, (line, colour)) in (0..).zip(self.lines.iter().zip(COLOURS.into_iter().cycle())) {
            let [_, red, green, blue] = colour.to_be_bytes();
            let style = RGBColor(red, green, blue).filled().stroke_width(2);
            chart.draw_series(
                LineSeries::new(
                    positions.iter().copied().zip(line.ys.iter().copied()),
                    style,
                )
                .point_size(3),
            )?;
            let y = 50 + 22 * row;
            legend.draw(&PathElement::new([(0, y + 6), (18, y + 6)], style))?;
            legend.draw_text(&line.name, &(FONT, 15).into(), (24, y))?;
        }
        Ok(())
    }
}
