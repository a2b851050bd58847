//! A seeded history of operations on a few files, and which moment of it a directory shows.

use std::fs;
use std::io;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::operation::{ATOMIC_WRITE, Action, Files, Operation};

const FILES: u32 = 12;
const LARGEST_OFFSET: usize = 512 << 10;
const BLOCK: usize = 4096;

/// The history, and the files as they are at its present step.
pub struct Churn {
    random: fastrand::Rng,
    files: Files,
}

impl Churn {
    pub fn new(seed: u64) -> Self {
        Self { random: fastrand::Rng::with_seed(seed), files: Files::new() }
    }

    fn name(&mut self) -> String {
        format!("f{}", self.random.u32(..FILES))
    }

    /// A range that is not empty and starts below `end`. Small ones are the likeliest.
    fn range(&mut self, end: usize) -> Range<usize> {
        let start = self.random.usize(..end);
        let longest = [100, BLOCK, ATOMIC_WRITE, 3 * ATOMIC_WRITE][self.random.usize(..4)];
        start..start + self.random.usize(1..=longest)
    }

    fn action(&mut self, len: usize) -> Action {
        let seed = self.random.u64(..);
        let near = self.range((len + 2 * BLOCK).min(LARGEST_OFFSET));
        let within = near.start..near.end.min(len);
        let blocks = within.start / BLOCK * BLOCK..within.end / BLOCK * BLOCK;
        match self.random.u32(..32) {
            0..3 if !within.is_empty() => Action::Store(within, seed),
            3..5 if !within.is_empty() => Action::PunchHole(within),
            5 if !blocks.is_empty() && blocks.end < len => Action::Collapse(blocks),
            6..8 => Action::ZeroRange(near),
            8 => Action::Allocate(near),
            9..12 => Action::Truncate(near.start),
            12 => Action::Rename(self.name()),
            13 => Action::Unlink,
            14..16 => Action::Evict,
            16..20 => Action::Fsync,
            20..22 => Action::Write(self.range(LARGEST_OFFSET), seed),
            _ => Action::Write(near, seed),
        }
    }

    /// Chooses the next operation, without applying it.
    fn choose(&mut self) -> Operation {
        let file = self.name();
        let len = self.files.get(&file).map(Vec::len);
        Operation { action: len.map_or(Action::Create, |len| self.action(len)), file }
    }

    /// Takes steps in an empty directory, now and then reading a file back. After each `fsync` it
    /// calls `synced` with the number of steps taken.
    pub fn run(mut self, directory: &Path, steps: u64, mut synced: impl FnMut(u64)) -> Result<()> {
        for step in 1..=steps {
            let operation = self.choose();
            operation.apply(directory).with_context(|| format!("step {step}: {operation:?}"))?;
            operation.apply_to_model(&mut self.files);
            match operation.action {
                Action::Fsync => synced(step),
                Action::Evict => {
                    let found = fs::read(directory.join(&operation.file))?;
                    let file = &operation.file;
                    ensure!(found == self.files[file], "step {step}: {file} reads back wrong");
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Returns the first number of steps in `window` after which the files are as `found`. The
    /// file of the step after it may hold anything, unless that step is atomic.
    pub fn find(mut self, found: &Files, window: Range<u64>) -> Option<u64> {
        for steps in 0..window.end {
            let next = self.choose();
            let settled = |(name, _): &(&String, _)| next.is_atomic() || **name != next.file;
            if steps >= window.start
                && self.files.iter().filter(settled).eq(found.iter().filter(settled))
            {
                return Some(steps);
            }
            next.apply_to_model(&mut self.files);
        }
        None
    }
}

pub fn read_files(directory: &Path) -> io::Result<Files> {
    let read = |entry: fs::DirEntry| {
        Ok((entry.file_name().to_string_lossy().into_owned(), fs::read(entry.path())?))
    };
    fs::read_dir(directory)?.map(|entry| read(entry?)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_that_lack_a_synced_step_are_not_found() {
        let mut churn = Churn::new(1);
        for _ in 0..200 {
            churn.choose().apply_to_model(&mut churn.files);
        }
        assert_eq!(Churn::new(1).find(&churn.files, 200..400), Some(200));
        assert_eq!(Churn::new(1).find(&churn.files, 220..400), None);
    }
}
