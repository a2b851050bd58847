//! A config's settings by key, each taken out as the type that it must have.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use super::place::absolute;
use super::syntax::{Kind, Setting, Value};
use super::{Place, Problem};

/// The settings that have not been taken yet.
#[derive(Default)]
pub struct Settings(BTreeMap<String, Value>);

impl Settings {
    /// Adds settings. A later one replaces an earlier, or with `+=` extends it.
    pub fn apply(&mut self, settings: Vec<Setting>) -> Result<(), Problem> {
        for Setting { place, key, appends, value } in settings {
            let Some(earlier) = self.0.get_mut(&key).filter(|_| appends) else {
                self.0.insert(key, value);
                continue;
            };
            match (&mut earlier.kind, value.kind) {
                (Kind::Text(text), Kind::Text(more)) => text.push_str(&more),
                (Kind::List(list), Kind::List(more)) => list.extend(more),
                _ => return Err(place.problem("`+=` cannot join a list and a string")),
            }
        }
        Ok(())
    }

    /// The keys that nothing took.
    pub fn unused(self) -> impl Iterator<Item = (String, Place)> {
        self.0.into_iter().map(|(key, value)| (key, value.place))
    }

    /// Takes a string.
    pub fn text(&mut self, key: &str) -> Result<Option<(String, Place)>, Problem> {
        let cause = format!("`{key}` takes one value, not a list");
        self.0.remove(key).map(|value| into_text(value, &cause)).transpose()
    }

    /// Takes a path. An empty one counts as none.
    pub fn path(&mut self, key: &str) -> Result<Option<PathBuf>, Problem> {
        let text = self.text(key)?.filter(|(path, _)| !path.is_empty());
        text.map(|(path, place)| absolute(&path, &place)).transpose()
    }

    /// Takes one of `choices`, in either case.
    pub fn choice(
        &mut self,
        key: &str,
        choices: &[&'static str],
    ) -> Result<Option<(&'static str, Place)>, Problem> {
        let Some((text, place)) = self.text(key)? else { return Ok(None) };
        match choices.iter().find(|choice| choice.eq_ignore_ascii_case(&text)) {
            Some(choice) => Ok(Some((choice, place))),
            None => {
                let choices = choices.join("\" or \"");
                Err(place.problem(format!("`{key}` must be \"{choices}\", not \"{text}\"")))
            }
        }
    }

    /// Takes a number, which is written as in C.
    pub fn number(
        &mut self,
        key: &str,
        range: RangeInclusive<u64>,
    ) -> Result<Option<u64>, Problem> {
        let Some((text, place)) = self.text(key)? else { return Ok(None) };
        c_number(&text).filter(|number| range.contains(number)).map(Some).ok_or_else(|| {
            let (least, most) = range.into_inner();
            place.problem(format!("`{key}` must be a number from {least} to {most}, not `{text}`"))
        })
    }

    /// Takes a list of up to `most` strings.
    pub fn list(&mut self, key: &str, most: usize) -> Result<Vec<(String, Place)>, Problem> {
        let Some(Value { place, kind }) = self.0.remove(key) else { return Ok(Vec::new()) };
        let cause = format!("`{key}` takes a list of strings: {key} = [\"...\"]");
        let Kind::List(items) = kind else { return Err(place.problem(cause)) };
        if let Some(extra) = items.get(most) {
            return Err(extra.place.problem(format!("`{key}` can have at most {most} entries")));
        }
        items.into_iter().map(|item| into_text(item, &cause)).collect()
    }
}

/// Decimal, hexadecimal after `0x`, or octal after `0`.
pub fn c_number(text: &str) -> Option<u64> {
    let number = match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16),
        None => u64::from_str_radix(text, if text.starts_with('0') { 8 } else { 10 }),
    };
    number.ok()
}

fn into_text(value: Value, otherwise: &str) -> Result<(String, Place), Problem> {
    match value.kind {
        Kind::Text(text) => Ok((text, value.place)),
        Kind::List(_) => Err(value.place.problem(otherwise)),
    }
}
