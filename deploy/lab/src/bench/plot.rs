//! Draws the cost of a voice packet against the number of listeners, as SVG with logarithmic axes.

const WIDTH: f64 = 640.0;
const HEIGHT: f64 = 360.0;
const MARGIN: f64 = 70.0;
const COLOURS: [&str; 2] = ["#b45309", "#0369a1"];

/// A name, and its points as listeners and microseconds.
pub(super) type Curve = (&'static str, Vec<(f64, f64)>);

/// Whole powers of ten around some values.
#[derive(Debug, Clone, Copy)]
struct Axis(i32, i32);

impl Axis {
    fn around(values: impl Iterator<Item = f64> + Clone) -> Self {
        let powers = values.map(|value| value.max(1.0).log10());
        let least = powers.clone().reduce(f64::min).unwrap_or_default().floor() as i32;
        Self(least, (powers.fold(0.0, f64::max).ceil() as i32).max(least + 1))
    }

    fn share(self, value: f64) -> f64 {
        (value.max(1.0).log10() - f64::from(self.0)) / f64::from(self.1 - self.0)
    }

    fn ticks(self) -> impl Iterator<Item = f64> {
        (self.0..=self.1).map(|power| 10f64.powi(power))
    }
}

pub(super) fn draw(curves: &[Curve; 2]) -> String {
    let points = curves.iter().flat_map(|(_, points)| points);
    let (across, up) =
        (Axis::around(points.clone().map(|p| p.0)), Axis::around(points.map(|p| p.1)));
    let (left, right, top, bottom) = (MARGIN, WIDTH - MARGIN, MARGIN * 0.7, HEIGHT - MARGIN * 0.8);
    let x = |listeners| (left + across.share(listeners) * (right - left)).round();
    let y = |cost| (bottom - up.share(cost) * (bottom - top)).round();
    let text = |x: f64, y: f64, anchor: &str, colour: &str, words: &str| {
        format!(r#"<text x="{x}" y="{y}" text-anchor="{anchor}" fill="{colour}">{words}</text>"#)
    };
    let mut parts = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" width="{WIDTH}" font-family="sans-serif" font-size="13">"#
        ),
        r#"<rect width="100%" height="100%" fill="white"/>"#.to_owned(),
        text(WIDTH / 2.0, 24.0, "middle", "black", "Server CPU for one voice packet, in µs"),
        text(WIDTH / 2.0, HEIGHT - 12.0, "middle", "black", "listeners"),
    ];
    for tick in across.ticks() {
        parts.push(format!(r##"<path d="M{} {top}V{bottom}" stroke="#ddd"/>"##, x(tick)));
        parts.push(text(x(tick), bottom + 18.0, "middle", "#444", &tick.to_string()));
    }
    for tick in up.ticks() {
        parts.push(format!(r##"<path d="M{left} {}H{right}" stroke="#ddd"/>"##, y(tick)));
        parts.push(text(left - 12.0, y(tick) + 4.0, "end", "#444", &tick.to_string()));
    }
    for ((name, points), colour) in curves.iter().zip(COLOURS) {
        let path: String =
            points.iter().map(|&(n, cost)| format!("{},{} ", x(n), y(cost))).collect();
        parts.push(format!(
            r#"<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2"/>"#
        ));
        for &(n, cost) in points {
            parts.push(format!(
                r#"<circle cx="{}" cy="{}" r="4" fill="{colour}"/>"#,
                x(n),
                y(cost)
            ));
            parts.push(text(x(n) + 6.0, y(cost) + 17.0, "start", colour, &format!("{cost:.0}")));
        }
        parts.extend(
            points.last().map(|&(n, cost)| text(x(n) + 9.0, y(cost), "start", colour, name)),
        );
    }
    parts.join("\n") + "\n</svg>\n"
}
