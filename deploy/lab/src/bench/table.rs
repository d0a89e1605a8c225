//! The figures of a benchmark, their targets, and how they are printed.

use std::fmt::{self, Display};

use serde::Serialize;
use serde_json::{Value, json};

#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Target {
    AtMost(f64),
}

#[derive(Debug, Clone)]
pub(crate) struct Row {
    what: String,
    unit: &'static str,
    /// One for each repeat.
    samples: Vec<f64>,
    target: Option<Target>,
    note: Option<String>,
}

impl Row {
    pub(crate) fn new(
        what: impl Into<String>,
        unit: &'static str,
        samples: impl IntoIterator<Item = f64>,
    ) -> Self {
        let samples = samples.into_iter().collect();
        Self { what: what.into(), unit, samples, target: None, note: None }
    }

    pub(crate) fn at_most(self, limit: f64) -> Self {
        Self { target: Some(Target::AtMost(limit)), ..self }
    }

    pub(crate) fn note(self, note: impl Into<String>) -> Self {
        Self { note: Some(note.into()), ..self }
    }

    /// With the first of these notes, if there is any.
    pub(crate) fn noting<'a>(self, notes: impl IntoIterator<Item = &'a Option<String>>) -> Self {
        Self { note: notes.into_iter().flatten().next().cloned(), ..self }
    }

    pub(crate) fn median(&self) -> Option<f64> {
        self.spread().map(|[_, median, _]| median)
    }

    /// The least, the median and the most, or `None` if it was not measured.
    fn spread(&self) -> Option<[f64; 3]> {
        let mut sorted = self.samples.clone();
        sorted.sort_by(f64::total_cmp);
        let (least, most, count) = (*sorted.first()?, *sorted.last()?, sorted.len());
        Some([least, sorted[(count - 1) / 2].midpoint(sorted[count / 2]), most])
    }

    /// The median is judged, except that "at most 0" must hold in every repeat.
    pub(super) fn held(&self) -> Option<bool> {
        let [_, median, most] = self.spread()?;
        Some(match self.target? {
            Target::AtMost(0.0) => most <= 0.0,
            Target::AtMost(limit) => median <= limit,
        })
    }

    pub(super) fn to_json(&self) -> Value {
        let Self { what, unit, samples, target, note } = self;
        let [min, median, max] = self.spread().map_or([None; 3], |spread| spread.map(Some));
        json!({
            "what": what, "unit": unit, "samples": samples, "median": median, "min": min,
            "max": max, "target": target, "held": self.held(), "note": note,
        })
    }

    fn cells(&self) -> [String; 5] {
        let (median, range) = match self.spread().map(|spread| spread.map(figure)) {
            Some([least, median, most]) => {
                (format!("{median} {}", self.unit), format!("{least} to {most}"))
            }
            None => ("not measured".to_owned(), String::new()),
        };
        let target = match self.target {
            Some(Target::AtMost(limit)) => format!("at most {limit}"),
            None => String::new(),
        };
        let verdict = self.held().map_or("", |held| if held { "held" } else { "MISSED" });
        [self.what.clone(), median, range, target, verdict.to_owned()]
    }
}

/// A whole number as it is, and any other to three digits or more.
fn figure(value: f64) -> String {
    let decimals = match value.abs() {
        size if size.fract() == 0.0 || size >= 100.0 => 0,
        10.0.. => 1,
        2.0.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}")
}

/// One case's rows in columns, under its name.
#[derive(Debug)]
pub(super) struct Table<'a>(pub &'a str, pub &'a [Row]);

impl Display for Table<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(name, rows) = *self;
        let head = [name, "median", "min to max", "target", ""].map(str::to_owned);
        let rows = rows.iter().map(|row| (row.cells(), row.note.as_deref()));
        let lines: Vec<_> = [(head, None)].into_iter().chain(rows).collect();
        let width = |at: usize| lines.iter().map(|(cells, _)| cells[at].chars().count()).max();
        for (cells, note) in &lines {
            let pad = |(at, cell)| format!("{cell:0$}  ", width(at).unwrap_or_default());
            writeln!(out, "{}", cells.iter().enumerate().map(pad).collect::<String>().trim_end())?;
            note.iter().try_for_each(|note| writeln!(out, "    {note}"))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn median_is_judged_but_a_loss_in_one_repeat_is_a_miss() {
        let rows = [
            Row::new("delay", "ms", [12.5, 3.0, 4.0, 9.0]).at_most(10.0),
            Row::new("lost", "frames", [0.0, 2.0, 0.0]).at_most(0.0),
            Row::new("back", "%", [99.0]).at_most(98.0),
            Row::new("peer", "x", []).at_most(1.0).note("not installed"),
        ];
        assert_eq!(
            Table("case", &rows).to_string(),
            "case   median        min to max  target\n\
             delay  6.50 ms       3 to 12.5   at most 10  held\n\
             lost   0 frames      0 to 2      at most 0   MISSED\n\
             back   99 %          99 to 99    at most 98  MISSED\n\
             peer   not measured              at most 1\n    not installed\n"
        );
    }
}
