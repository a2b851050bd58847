//! The demo: the same work and the same crash under three of ext4's modes, and what came of them.

use std::io::{self, Write};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use holdfast_lab::{Crash, GuestRun, Lab, Streams, make_ext4, process, progress};
use holdfast_workload::{records, stream};

const MODES: [&str; 3] = ["ordered", "journal", "vma"];
const DISK_MB: u64 = 512;
const STREAM_MIB: u64 = 32;
const APPENDS: u64 = 500;
/// More than Linux leaves dirty in a guest of the default size, so some are always on their way out.
const RECORDS: u64 = 3072;
const OVERWRITE_SECONDS: u64 = 4;
/// Appends made with `fsync` just before the crash.
const LAST_APPENDS: u64 = 4;

/// What was measured under one mode.
struct Row {
    mode: &'static str,
    bytes_written: u64,
    fsync_microseconds: u64,
    torn_records: usize,
    replayed_blocks: u64,
}

/// Runs the demo on guests like `template`.
pub fn run(lab: &Lab, template: &GuestRun) -> Result<()> {
    let rows = MODES.iter().map(|mode| measure(lab, template, mode)).collect::<Result<Vec<_>>>()?;
    let mut out = io::stdout();
    writeln!(
        out,
        "
A Linux guest wrote {STREAM_MIB} MiB and made {APPENDS} appends with fsync. Then it overwrote
16 KiB records at random, and its kernel panicked in the middle of that.

data=     bytes written   fsync time   torn records   blocks replayed"
    )?;
    for Row { mode, bytes_written, fsync_microseconds, torn_records, replayed_blocks } in rows {
        let (mib, ms) =
            (bytes_written as f64 / f64::from(1 << 20), fsync_microseconds as f64 / 1e3);
        writeln!(
            out,
            "{mode:<7} {mib:>11.1} MiB {ms:>9.2} ms {torn_records:>14} {replayed_blocks:>17}"
        )?;
    }
    writeln!(
        out,
        "
Each disk passed e2fsck, and held what was fsynced just before the panic. The
bytes are those of the first part, unmount included. Times are an emulator's.
ordered and journal replay from the disk, and vma from the hypervisor's memory."
    )?;
    Ok(())
}

fn measure(lab: &Lab, template: &GuestRun, mode: &'static str) -> Result<Row> {
    progress(format_args!("data={mode}: working, crashing and recovering"));
    let scratch = lab.scratch()?;
    let disk = scratch.path().join("demo.img");
    make_ext4(&disk, DISK_MB)?;
    let mut run = GuestRun {
        disks: vec![disk.clone()],
        command: workload(mode).into(),
        mount_options: format!("data={mode}"),
        crash: Some(Crash::Panic),
        ..template.clone()
    };
    run.host.logs = run.host.logs.map(|directory| directory.join(mode));
    let mut printed = Vec::new();
    let mut outcome =
        lab.try_guests(&run, Streams { stdout: &mut printed, stderr: &mut io::stderr() })?;
    let from_memory = outcome.totals()["replayed_blocks"].as_u64().unwrap_or(0);
    examine(mode, &String::from_utf8_lossy(&printed), from_memory, &disk)
        .with_context(|| format!("data={mode}"))
        .map_err(|error| outcome.logs.explain(error))
}

/// The guest's part. It prints the time of an `fsync`, the sectors written, and `done`.
fn workload(mode: &str) -> String {
    format!(
        "set -e
        holdfast-workload append /data/appended {APPENDS}
        holdfast-workload stream /data/streamed {STREAM_MIB}
        umount /data
        awk '{{ print $7 }}' /sys/block/vda/stat
        mount -t ext4 -o data={mode} /dev/vda /data

        mkfifo /tmp/ready
        holdfast-workload records /data/records {RECORDS} >/tmp/ready &
        read -r ready </tmp/ready
        sleep {OVERWRITE_SECONDS}
        holdfast-workload append /data/last {LAST_APPENDS} >/dev/null
        kill -0 $!
        echo done"
    )
}

/// Judges the disk after the crash, with nothing but e2fsprogs.
fn examine(mode: &'static str, printed: &str, from_memory: u64, disk: &Path) -> Result<Row> {
    let [fsync, sectors, "done"] = printed.lines().collect::<Vec<_>>()[..] else {
        anyhow::bail!("the workload failed, after printing {printed:?}");
    };
    let debugfs = |request| {
        process::capture(Command::new("/sbin/debugfs").args(["-R", request]).arg(disk))
            .map(|it| it.stdout)
    };
    let from_disk = committed_blocks(&String::from_utf8_lossy(&debugfs("logdump -a")?));
    for options in [&["-p", "-E", "journal_only"][..], &["-fn"]] {
        let checked = process::capture(Command::new("/sbin/e2fsck").args(options).arg(disk))?;
        let findings = String::from_utf8_lossy(&checked.stdout);
        ensure!(checked.status.success(), "e2fsck finds damage:\n{findings}{}", checked.stderr);
    }
    let last = debugfs("cat /last")?;
    ensure!(stream::intact_bytes(&last[..]) == LAST_APPENDS << 12, "an fsync was lost");
    let records = debugfs("cat /records")?;
    ensure!(records.len() == RECORDS as usize * records::RECORD_SIZE, "the records are lost");
    Ok(Row {
        mode,
        bytes_written: sectors.parse::<u64>()? * 512,
        fsync_microseconds: fsync.parse()?,
        torn_records: records::torn(&records),
        replayed_blocks: from_memory + from_disk,
    })
}

/// Counts the blocks that an on-disk journal will replay, from `debugfs`'s dump of it.
fn committed_blocks(dump: &str) -> u64 {
    let committed = dump.rsplit_once("(commit block)").map_or("", |(before, _)| before);
    committed.matches("logged at journal block").count() as u64
}

#[cfg(test)]
mod tests {
    #[test]
    fn blocks_after_the_last_commit_are_not_counted() {
        let dump = "\
Found expected sequence 2, type 1 (descriptor block) at block 1
  FS block 65 logged at journal block 2 (flags 0x0)
  FS block 1 logged at journal block 3 (flags 0xa)
Found expected sequence 2, type 2 (commit block) at block 4
Found expected sequence 3, type 1 (descriptor block) at block 5
  FS block 9 logged at journal block 6 (flags 0x8)";
        assert_eq!(super::committed_blocks(dump), 2);
        assert_eq!(super::committed_blocks("Journal starts at block 0, transaction 1"), 0);
    }
}
