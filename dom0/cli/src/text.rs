//! Prints messages, tables and JSON so that no text in them can steer a terminal.

use std::io::{self, Write};

use anyhow::Result;
use holdfast_toolstack::Operator;
use holdfast_toolstack::text::{is_printable, printable};
use serde::Serialize;

use crate::arguments::Format;

/// Prints one line on standard error.
pub fn complain(message: &str) {
    // There is nowhere left to report a failure of this.
    let _ = io::stderr().write_all(format!("holdfast: {}\n", printable(message)).as_bytes());
}

/// The operator at the terminal.
pub struct Printer;

impl Operator for Printer {
    fn tell(&self, line: &str) {
        let _ = print_line(line);
    }

    fn complain(&self, line: &str) {
        complain(line);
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
    fn json_is_printable_and_keeps_its_value() {
        let json = to_json(&HOSTILE).unwrap();
        assert_eq!(printable(&json), json);
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), HOSTILE);
    }
}
