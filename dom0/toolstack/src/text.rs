//! Text for people, in which nothing can steer a terminal.

/// Whether a terminal shows it, and does no more.
pub fn is_printable(c: char) -> bool {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_escaped_and_letters_are_not() {
        assert_eq!(
            printable("a\x1b[2J\n\u{9b}\u{202e}\x7f\"é\\"),
            r#"a\u{1b}[2J\n\u{9b}\u{202e}\u{7f}"é\"#
        );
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
}
