//! Draws each query's time as bars, in SVG.

use crate::race::Times;

const COLOURS: [&str; 2] = ["#1b6ca8", "#e0a030"];
const LEFT: f64 = 56.0;
const TOP: f64 = 40.0;
const WIDTH: f64 = 780.0;
const HEIGHT: f64 = 220.0;

/// Of the first two engines.
pub fn draw(title: &str, times: &Times) -> String {
    let engines = || {
        times
            .engines
            .iter()
            .zip(&times.seconds)
            .zip(COLOURS)
            .enumerate()
    };
    let longest = times
        .seconds
        .iter()
        .take(2)
        .flatten()
        .fold(1e-3, |longest: f64, time| longest.max(*time))
        * 1e3;
    let power = 10f64.powf((longest / 4.0).log10().floor());
    let step = [1.0, 2.0, 5.0]
        .map(|factor| factor * power)
        .into_iter()
        .find(|step| step * 6.0 >= longest);
    let step = step.unwrap_or(10.0 * power);
    let steps = (longest / step).ceil();
    let height_of = |millis: f64| millis / (steps * step) * HEIGHT;
    let (bottom, slot) = (TOP + HEIGHT, WIDTH / times.seconds[0].len() as f64);
    let text = |x: f64, y: f64, anchor: &str, text: &str| {
        let text = text.replace('&', "&amp;").replace('<', "&lt;");
        format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{text}</text>"#)
    };
    let bar = |x: f64, y: f64, width: f64, height: f64, colour: &str| {
        format!(
            r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}" fill="{colour}"/>"#
        )
    };

    let (width, height) = (LEFT + WIDTH + 12.0, bottom + 28.0);
    let mut parts = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12">"#
        ),
        bar(0.0, 0.0, width, height, "white"),
        text(
            LEFT,
            20.0,
            "start",
            &format!("{title}: milliseconds for each query"),
        ),
    ];
    for millis in (0..=steps as usize).map(|line| line as f64 * step) {
        parts.push(bar(LEFT, bottom - height_of(millis), WIDTH, 0.5, "#bbb"));
        parts.push(text(
            LEFT - 6.0,
            bottom - height_of(millis) + 4.0,
            "end",
            &millis.to_string(),
        ));
    }
    for (index, ((name, seconds), colour)) in engines() {
        let legend = LEFT + WIDTH - 240.0 + 110.0 * index as f64;
        parts.extend([
            bar(legend, 10.0, 12.0, 12.0, colour),
            text(legend + 17.0, 20.0, "start", name),
        ]);
        for (query, seconds) in seconds.iter().enumerate() {
            let (x, height) = (
                LEFT + slot * (query as f64 + 0.12 + 0.38 * index as f64),
                height_of(seconds * 1e3),
            );
            parts.push(bar(x, bottom - height, slot * 0.38, height, colour));
        }
    }
    let labelled = (1..=times.seconds[0].len()).filter(|number| slot > 20.0 || number % 5 == 0);
    parts.extend(labelled.map(|number| {
        text(
            LEFT + slot * (number as f64 - 0.5),
            bottom + 17.0,
            "middle",
            &number.to_string(),
        )
    }));
    parts.join("\n") + "\n</svg>\n"
}
