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
const RECORDS: u64 = 1024;
/// Far less than the records take, so that some are always on their way to the disk.
const DIRTY_BYTES: u64 = 2 << 20;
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

        echo {DIRTY_BYTES} >/proc/sys/vm/dirty_background_bytes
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
    let from_disk = committed_blocks(disk)?;
    for options in [&["-p", "-E", "journal_only"][..], &["-fn"]] {
        let mut e2fsck = Command::new(process::system_program("e2fsck"));
        let checked = process::capture(e2fsck.args(options).arg(disk))?;
        let findings = String::from_utf8_lossy(&checked.stdout);
        ensure!(checked.status.success(), "e2fsck finds damage:\n{findings}{}", checked.stderr);
    }
    let last = debugfs(disk, "cat /last")?;
    ensure!(stream::intact_bytes(&last[..]) == LAST_APPENDS << 12, "an fsync was lost");
    let records = debugfs(disk, "cat /records")?;
    ensure!(records.len() == RECORDS as usize * records::RECORD_SIZE, "the records are lost");
    Ok(Row {
        mode,
        bytes_written: sectors.parse::<u64>()? * 512,
        fsync_microseconds: fsync.parse()?,
        torn_records: records::torn(&records),
        replayed_blocks: from_memory + from_disk,
    })
}

/// Counts the blocks that the disk's own journal will replay.
fn committed_blocks(disk: &Path) -> Result<u64> {
    let dump = String::from_utf8_lossy(&debugfs(disk, "logdump -a")?).into_owned();
    ensure!(dump.contains("Journal starts at block"), "debugfs cannot read the journal");
    let committed = dump.rsplit_once("(commit block)").map_or("", |(before, _)| before);
    Ok(committed.matches("logged at journal block").count() as u64)
}

fn debugfs(disk: &Path, request: &str) -> Result<Vec<u8>> {
    // Until the replay a bitmap may not match its checksum. With -c, debugfs reads no bitmap.
    let mut debugfs = Command::new(process::system_program("debugfs"));
    Ok(process::capture(debugfs.args(["-c", "-R", request]).arg(disk))?.stdout)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn committed_blocks_are_counted_on_a_disk_that_awaits_its_replay() {
        let directory = tempfile::tempdir().unwrap();
        let [disk, script] = ["disk", "script"].map(|name| directory.path().join(name));
        make_ext4(&disk, 16).unwrap();
        assert_eq!(committed_blocks(&disk).unwrap(), 0);

        // Two blocks are committed, and one is not.
        let requests = "jo\njw -b 3000,3001 /dev/zero\njc\njo\njw -b 3002 -c /dev/zero\njc
            set_bg 0 block_bitmap_csum 1\nset_bg 0 checksum calc\n";
        std::fs::write(&script, requests).unwrap();
        let mut debugfs = Command::new(process::system_program("debugfs"));
        process::output(debugfs.arg("-wf").args([&script, &disk])).unwrap();
        assert_eq!(committed_blocks(&disk).unwrap(), 2);
    }
}
