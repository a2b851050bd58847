//! Logs that releases have written, each with its disk. They must recover for ever, so a sample is
//! never made again.
//!
//! Each is `disk.img` and `log.img`, as this left them:
//!
//! ```sh
//! mkfs.ext4 -b 4096 -N 64 disk.img 8M
//! scripts/try --disk disk.img --durability logged --log log.img --crash power --run 'set -e
//!     cd /data; seq 20000 >early; sync early; fsfreeze --freeze /data; fsfreeze --unfreeze /data
//!     mkdir d; yes | head -c 131072 >d/large; sync d/large
//!     for n in $(seq 10); do echo $n >>d/lines; sync d/lines; done'
//! ```

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

/// Format 1, as commit 3e0ebca wrote it.
pub const UNMARKED: &str = "unmarked";
/// Format 1 with a fence in the log and a mark on the disk.
pub const MARKED: &str = "marked";

/// A directory in which a sample is unpacked.
pub struct Sample(TempDir);

impl Sample {
    pub fn unpack(name: &str) -> Self {
        let sample = Self(tempfile::tempdir().unwrap());
        let archive = format!("{}/tests/log/samples/{name}.tar.gz", env!("CARGO_MANIFEST_DIR"));
        assert_eq!(sample.run("tar", &["-xzf", &archive]), (0, String::new()));
        sample
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Returns the program's status and all that it said.
    pub fn run(&self, program: impl AsRef<Path>, arguments: &[&str]) -> (i32, String) {
        let mut command = Command::new(program.as_ref());
        let output = command.current_dir(&self.0).args(arguments).output().unwrap();
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into();
        (output.status.code().unwrap(), text)
    }

    /// Runs `holdfast`, which must end with `status` and say `expected`. Returns all that it said.
    #[track_caller]
    pub fn holdfast(&self, arguments: &str, status: i32, expected: &str) -> String {
        let arguments: Vec<_> = arguments.split(' ').collect();
        let (found, text) = self.run(env!("CARGO_BIN_EXE_holdfast"), &arguments);
        assert!(found == status && text.contains(expected), "status {found}: {text}");
        text
    }

    /// Asserts that `disk.img` is clean, and has all that was synced.
    #[track_caller]
    pub fn assert_whole(&self) {
        let (status, text) = self.run("/sbin/e2fsck", &["-p", "-E", "journal_only", "disk.img"]);
        assert!(status == 0 && !text.contains("check forced"), "{text}");
        let (status, text) = self.run("/sbin/e2fsck", &["-fn", "disk.img"]);
        assert!(status == 0, "{text}");
        let lines = |last: u32| (1..=last).map(|it| format!("{it}\n")).collect::<String>();
        for (name, content) in
            [("early", lines(20000)), ("d/large", "y\n".repeat(65536)), ("d/lines", lines(10))]
        {
            self.run("/sbin/debugfs", &["-R", &format!("dump {name} found"), "disk.img"]);
            assert!(std::fs::read(self.path("found")).unwrap() == content.as_bytes(), "{name}");
        }
    }
}

#[test]
fn every_sample_recovers_whole() {
    for sample in [UNMARKED, MARKED].map(Sample::unpack) {
        sample.holdfast("log log.img", 0, "needs_recovery");
        sample.holdfast("recover --log log.img --disk disk.img", 0, "; marked clean");
        sample.holdfast("recover --log log.img --disk disk.img", 0, "nothing to recover");
        sample.assert_whole();
    }
}
