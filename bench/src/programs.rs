//! The disk from which the guests run their programs.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use holdfast_lab::{Lab, process};

/// The disk's size is a power of two, as a PCI device's memory must be.
const DISK_BYTES: u64 = 512 << 20;
/// The paper's source tree has so many files.
const SOURCE_FILES: u64 = 17_090;
/// The size of the tree that `workloads/recovery.sh` commits.
const RECOVERY_SIZE: u64 = 15;

const PACKAGES: &[&str] = &[
    "binutils",
    "binutils-x86-64-linux-gnu",
    "cpp-12",
    "dbench",
    "e2fsprogs",
    "gcc-12",
    "libc6-dev",
    "libgcc-12-dev",
    "linux-libc-dev",
    "postmark",
    "sqlite3",
    "tar",
    "zlib1g-dev",
    "zstd",
];
const PATHS: &[&str] = &[
    "etc/mke2fs.conf",
    "usr/bin/as",
    "usr/bin/dbench",
    "usr/bin/gcc-12",
    "usr/bin/postmark",
    "usr/bin/sqlite3",
    "usr/bin/tar",
    "usr/bin/zstd",
    "usr/include",
    "usr/lib/gcc/x86_64-linux-gnu/12/cc1",
    "usr/lib/gcc/x86_64-linux-gnu/12/include",
    "usr/sbin/e2fsck",
    "usr/sbin/mke2fs",
    "usr/share/dbench/client.txt",
    "usr/share/doc/zlib1g-dev/examples",
];

/// Writes an ext4 image into `directory`, with a source archive for each of `sizes`.
pub fn write_disk(lab: &Lab, sizes: &BTreeSet<u64>, directory: &Path) -> Result<PathBuf> {
    let (tree, image) = (directory.join("programs"), directory.join("programs.img"));
    let debian = lab.debian_programs(PACKAGES, PATHS)?;
    process::output(Command::new("cp").arg("-rT").arg(debian).arg(&tree))?;
    fs::create_dir(tree.join("workloads"))?;
    for (path, content) in lab.files() {
        if let Ok(name) = path.strip_prefix("bench/workloads") {
            fs::write(tree.join("workloads").join(name), content)?;
        }
    }
    let kernel = lab.kernel()?;
    let module = "holdfast_null_call.ko";
    fs::copy(lab.modules(&kernel)?.join(module), tree.join(module))?;
    let sources = kernel.headers().canonicalize()?;
    for &size in sizes.iter().chain(&[RECOVERY_SIZE]) {
        let archive = tree.join(format!("sources-{size}.tar.zst"));
        pack(sources.parent().context("no headers")?, SOURCE_FILES * size / 100, &archive)?;
    }

    File::create(&image)?.set_len(DISK_BYTES)?;
    let mut mkfs = Command::new(process::system_program("mkfs.ext4"));
    process::output(
        mkfs.args(["-q", "-b", "4096", "-O", "^has_journal", "-d"]).arg(tree).arg(&image),
    )?;
    Ok(image)
}

/// Packs the first `count` of Linux's headers that are not generated, or all if there are fewer.
fn pack(sources: &Path, count: u64, archive: &Path) -> Result<()> {
    let script = r#"find *-common/include *-common/arch -type f | LC_ALL=C sort | head -n "$1" |
        tar --zstd --owner=0 --group=0 -cf "$2" -T -"#;
    let mut shell = Command::new("sh");
    shell.args(["-c", script, "sh", &count.to_string()]).arg(archive).current_dir(sources);
    process::output(&mut shell).map(drop)
}
