//! Finds what a program that read a command's output at the release would miss today.

use std::collections::BTreeMap;

use serde_json::Value;

/// The keys whose values are words that a program compares.
const WORDS: [&str; 5] = ["check", "connection", "level", "state", "stop_reason"];

/// Splits a transcript, in which each command's output follows a line `$ COMMAND`.
pub fn by_command(transcript: &str) -> BTreeMap<&str, String> {
    let parts = transcript.strip_prefix("$ ").expect("a transcript").split("\n$ ");
    let parts = parts.map(|part| part.split_once('\n').expect("a command prints"));
    parts.map(|(command, output)| (command, output.to_owned())).collect()
}

/// The JSON keys, or else the Prometheus metrics, that are gone or have another type.
pub fn lost(released: &str, today: &str) -> Vec<String> {
    let parse = |text| serde_json::from_str(text).unwrap_or_else(|error| panic!("{error}: {text}"));
    if released.starts_with('#') {
        let today: Vec<_> = metrics(today).collect();
        metrics(released).filter(|it| !today.contains(it)).map(String::from).collect()
    } else {
        lost_keys("", &parse(released), &parse(today))
    }
}

/// The line that gives each metric's type, and each series' name and labels.
fn metrics(text: &str) -> impl Iterator<Item = &str> {
    text.lines().filter_map(|line| match line.strip_prefix('#') {
        Some(comment) => comment.starts_with(" TYPE ").then_some(line),
        None => Some(line.rsplit_once(' ')?.0),
    })
}

fn lost_keys(path: &str, released: &Value, today: &Value) -> Vec<String> {
    let is_kept = match (released, today) {
        (Value::Object(released), Value::Object(today)) => {
            let lost = released.iter().flat_map(|(key, value)| {
                let path = format!("{path}.{key}");
                today.get(key).map_or(vec![path.clone()], |it| lost_keys(&path, value, it))
            });
            return lost.collect();
        }
        (Value::Array(released), Value::Array(today)) => {
            let path = format!("{path}[]");
            let lost = released.iter().flat_map(|value| {
                let by_candidate = today.iter().map(|it| lost_keys(&path, value, it));
                by_candidate.min_by_key(Vec::len).unwrap_or(vec![path.clone()])
            });
            return lost.collect();
        }
        (Value::Number(released), Value::Number(today)) => released.is_f64() == today.is_f64(),
        (Value::String(released), Value::String(today)) => {
            released == today || !WORDS.iter().any(|key| path.ends_with(&format!(".{key}")))
        }
        (Value::Bool(_), Value::Bool(_)) | (Value::Null, Value::Null) => true,
        _ => false,
    };
    if is_kept { Vec::new() } else { vec![path.to_owned()] }
}

#[test]
fn additions_pass_and_each_kind_of_loss_is_named() {
    let released = r#"[{"a": 1, "b": {"c": "x"}, "d": null, "e": [true], "state": "open"}]"#;
    let grown =
        r#"[{}, {"a": 2, "b": {"c": "y", "f": 0}, "d": null, "e": [false], "state": "open"}]"#;
    let broken = r#"[{"a": 1.0, "b": {"c": 1}, "e": [], "state": "opened"}]"#;
    assert_eq!(lost(released, grown), [""; 0]);
    assert_eq!(lost(released, broken), ["[].a", "[].b.c", "[].d", "[].e[]", "[].state"]);

    let released = "# HELP a Old.\n# TYPE a gauge\na{guest=\"x\"} 1\n";
    assert_eq!(lost(released, "# TYPE a gauge\na{guest=\"x\"} 2\nb 3\n"), [""; 0]);
    let broken = "# TYPE a counter\na{name=\"x\"} 1\n";
    assert_eq!(lost(released, broken), ["# TYPE a gauge", "a{guest=\"x\"}"]);
}
