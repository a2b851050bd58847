//! Prints messages, tables and JSON so that no text in them can steer a terminal.

use std::io::{self, Write};

use anyhow::Result;
use serde::Serialize;

use crate::arguments::Format;

fn is_printable(c: char) -> bool {
    // After a letter, a combining accent is not escaped.
    matches!(c, ' '..='~') || format!("a{c}").escape_debug().count() == 2
}

/// `text` on one line, with control and invisible characters written as escapes.
pub fn printable(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        if is_printable(c) { out.push(c) } else { out.extend(c.escape_debug()) }
    }
    out
}

/// Prints one line on standard error.
pub fn complain(message: &str) {
    // There is nowhere left to report a failure of this.
    let _ = io::stderr().write_all(format!("holdfast: {}\n", printable(message)).as_bytes());
}

/// Runs through all of `outcomes`. Prints every failure but the last, and returns that.
pub fn last_failure(outcomes: impl IntoIterator<Item = Result<()>>) -> Result<()> {
    let mut last = None;
    for error in outcomes.into_iter().filter_map(Result::err) {
        if let Some(earlier) = last.replace(error) {
            complain(&format!("{earlier:#}"));
        }
    }
    last.map_or(Ok(()), Err)
}

/// A size as `ls -h` would give it.
pub fn size(bytes: u64) -> String {
    match bytes.checked_ilog(1024) {
        None | Some(0) => bytes.to_string(),
        Some(power) => {
            let unit = char::from(b"KMGTPE"[power as usize - 1]);
            format!("{:.1}{unit}", bytes as f64 / 1024_f64.powi(power as i32))
        }
    }
}

/// Prints one line on standard output.
pub fn print_line(line: &str) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", printable(line))?)
}

/// JSON escapes only the ASCII controls by itself.
fn to_json(value: &impl Serialize) -> Result<String> {
    let mut out = String::new();
    for c in serde_json::to_string(value)?.chars() {
        if is_printable(c) {
            out.push(c);
        } else {
            out.extend(c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")));
        }
    }
    Ok(out)
}

/// Prints `value` as one line of JSON.
pub fn print_json(value: &impl Serialize) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", to_json(value)?)?)
}

/// Prints a flat struct as JSON, or as a `key : value` line for each field.
pub fn print_fields(value: &impl Serialize, format: Format) -> Result<()> {
    if format.json {
        return print_json(value);
    }
    let fields: serde_json::Map<_, _> = serde_json::from_value(serde_json::to_value(value)?)?;
    let width = fields.keys().map(String::len).max().unwrap_or(0);
    fields.iter().try_for_each(|(key, value)| {
        let value = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        print_line(&format!("{key:width$} : {value}"))
    })
}

/// Prints rows in columns under their titles.
pub fn print_table<const N: usize>(
    titles: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> Result<()> {
    let rows = rows.map(|row| row.map(|cell| printable(&cell)));
    let rows: Vec<_> = [titles.map(str::to_owned)].into_iter().chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    rows.iter().try_for_each(|row| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        print_line(cells.collect::<String>().trim_end())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "a\x1b[2J\n\u{9b}\u{202e}\x7f\"é\\";

    #[test]
    fn control_characters_are_escaped_and_letters_are_not() {
        assert_eq!(printable(HOSTILE), r#"a\u{1b}[2J\n\u{9b}\u{202e}\u{7f}"é\"#);
    }

    #[test]
    fn sizes_take_the_largest_unit_that_fits() {
        assert_eq!(
            [0, 1023, 1536, 5 << 30, u64::MAX].map(size),
            ["0", "1023", "1.5K", "5.0G", "16.0E"]
        );
    }

    #[test]
    fn combining_marks_are_letters() {
        assert_eq!(printable("e\u{301} हिंदी"), "e\u{301} हिंदी");
    }

    #[test]
    fn json_is_printable_and_keeps_its_value() {
        let json = to_json(&HOSTILE).unwrap();
        assert_eq!(printable(&json), json);
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), HOSTILE);
    }
}
