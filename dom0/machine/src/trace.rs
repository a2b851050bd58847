//! A record of the requests that a guest's disks carry out: a line of text for each.

use std::fmt::Write as _;
use std::fs::File;
use std::io::{self, Write};
use std::sync::Mutex;
use std::time::Instant;

struct Recording {
    file: File,
    started: Instant,
    /// Nothing is written after an error.
    outcome: io::Result<()>,
}

/// One for all of a guest's disks.
#[derive(Default)]
pub struct Trace(Mutex<Option<Recording>>);

impl Trace {
    /// Goes on in `file`, or stops. Says whether the trace that this ends is whole.
    pub fn switch_to(&self, file: Option<File>) -> io::Result<()> {
        let next = file.map(|file| Recording { file, started: Instant::now(), outcome: Ok(()) });
        std::mem::replace(&mut *self.0.lock().unwrap(), next).map_or(Ok(()), |last| last.outcome)
    }

    /// Each request is its kind, its offset and its length.
    pub fn record(&self, disk: usize, requests: impl Iterator<Item = (&'static str, u64, u64)>) {
        let mut recording = self.0.lock().unwrap();
        let Some(Recording { file, started, outcome: outcome @ Ok(()) }) = &mut *recording else {
            return;
        };
        let (seconds, mut lines) = (started.elapsed().as_secs_f64(), String::new());
        for (kind, offset, len) in requests {
            _ = writeln!(lines, "{seconds:.6} {disk} {kind} {offset} {len}");
        }
        *outcome = file.write_all(lines.as_bytes());
    }
}
