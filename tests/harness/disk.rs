//! Disk images, made and examined with the host's own tools.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use tempfile::TempDir;

const MB: u64 = 1 << 20;

/// A sparse image. It goes away when it is dropped, but not if the test has failed.
pub struct Disk {
    directory: TempDir,
    path: PathBuf,
    /// Where the file system starts, in bytes.
    offset: u64,
}

impl Disk {
    /// An image of zeros.
    pub fn blank(size_mb: u64) -> Self {
        let directory = TempDir::new().unwrap();
        // The name is one that breaks careless quoting, in a shell or for QEMU.
        let path = directory.path().join("a, 'b' $c:.img");
        File::create(&path).unwrap().set_len(size_mb * MB).unwrap();
        Self { directory, path, offset: 0 }
    }

    /// An image from plain `mkfs.ext4 -b 4096`.
    pub fn new(size_mb: u64) -> Self {
        Self::with_options(size_mb, &["-b", "4096"])
    }

    /// An image from `mkfs.ext4` with just these options.
    pub fn with_options(size_mb: u64, options: &[&str]) -> Self {
        let disk = Self::blank(size_mb);
        succeed(tool("mkfs.ext4").arg("-q").args(options).arg(&disk.path));
        disk
    }

    /// An image whose free blocks hold another's old data, and whose file system may not fill it.
    pub fn used(size_mb: u64, blocks: u64, options: &[&str]) -> Self {
        let disk = Self::blank(0);
        fs::write(&disk.path, vec![0xa5; (size_mb * MB) as usize]).unwrap();
        let mut mkfs = tool("mkfs.ext4");
        mkfs.args(["-q", "-b", "4096", "-E", "nodiscard"]).args(options);
        succeed(mkfs.arg(&disk.path).arg(blocks.to_string()));
        disk
    }

    /// An image with a `dos` or a `gpt` table. Its first partition is blank, and its second is ext4.
    pub fn partitioned(size_mb: u64, label: &str) -> Self {
        Self::in_partition(
            size_mb,
            3 * MB,
            &format!("label: {label}\n1MiB,2MiB\n3MiB,{size_mb}MiB\n"),
        )
    }

    /// An image whose one partition starts at sector 63, so that its blocks straddle the disk's.
    pub fn misaligned(size_mb: u64) -> Self {
        Self::in_partition(size_mb, 63 * 512, &format!("label: dos\n63,{}\n", size_mb * MB / 512))
    }

    fn in_partition(size_mb: u64, offset: u64, table: &str) -> Self {
        let mut disk = Self::blank(size_mb + 4);
        disk.offset = offset;
        let mut sfdisk =
            tool("sfdisk").arg("-q").arg(&disk.path).stdin(Stdio::piped()).spawn().unwrap();
        sfdisk.stdin.take().unwrap().write_all(table.as_bytes()).unwrap();
        assert!(sfdisk.wait().unwrap().success());
        let mut mkfs = tool("mkfs.ext4");
        mkfs.args(["-q", "-F", "-b", "4096", "-E", &format!("nodiscard,offset={}", disk.offset)]);
        succeed(mkfs.arg(&disk.path).arg(format!("{size_mb}M")));
        disk
    }

    /// A copy of an image whose file system starts `offset` bytes in.
    pub fn copy_of(image: &Path, offset: u64) -> Self {
        let mut disk = Self::blank(0);
        disk.offset = offset;
        succeed(Command::new("cp").arg("--sparse=always").arg(image).arg(&disk.path));
        disk
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The whole image.
    pub fn bytes(&self) -> Vec<u8> {
        fs::read(&self.path).unwrap()
    }

    /// What `debugfs` prints for a request such as `stats` or `stat /f`.
    pub fn debugfs(&self, request: &str) -> String {
        String::from_utf8_lossy(&self.request(request).stdout).into()
    }

    /// The same for many requests, one on each line. Each answer follows `debugfs: REQUEST`.
    pub(crate) fn debugfs_script(&self, requests: &str) -> String {
        let script = self.directory.path().join("requests");
        fs::write(&script, requests).unwrap();
        let output = succeed(tool("debugfs").arg("-nf").arg(script).arg(self.file_system()));
        String::from_utf8_lossy(&output.stdout).into()
    }

    /// Changes the file system with a request to `debugfs`.
    pub fn edit(&self, request: &str) {
        succeed(tool("debugfs").args(["-w", "-R", request]).arg(self.file_system()));
    }

    /// A file's content, or `None` if it is not there. An on-disk journal is not consulted.
    pub fn read(&self, path: &str) -> Option<Vec<u8>> {
        let output = self.request(&format!("cat \"{path}\""));
        // debugfs always exits with 0, and its first line of complaint is its version.
        let stderr = String::from_utf8_lossy(&output.stderr);
        match stderr.lines().nth(1) {
            None => Some(output.stdout),
            Some(complaint) if complaint.contains("File not found") => None,
            Some(_) => panic!("cannot read {path}: {stderr}"),
        }
    }

    /// A field of the superblock, by its name in `dumpe2fs -h`: `Filesystem state`, for one.
    pub fn superblock(&self, field: &str) -> String {
        let stats = self.debugfs("stats -h");
        let value = stats.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_else(|| panic!("no {field} in:\n{stats}")).trim().into()
    }

    /// Runs `e2fsck`, and returns its status and all that it printed.
    pub fn e2fsck(&self, options: &[&str]) -> (i32, String) {
        let output = tool("e2fsck").args(options).arg(self.file_system()).output().unwrap();
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into();
        (output.status.code().unwrap(), text)
    }

    /// Asserts that `e2fsck -E journal_only` forces no check, and that `e2fsck -fn` finds nothing.
    #[track_caller]
    pub fn assert_consistent(&self) {
        // e2fsck 1.47.0 frees the attribute block of a file whose truncation it finishes, in any mode.
        let [hidden, deleted] = self.attribute_blocks_of_orphans();
        // And it credits a deleted file's quota only if that block is not shared. A write unshares it.
        for (inode, _) in deleted {
            if self.superblock("Filesystem features").contains("quota") {
                self.edit(&format!("ea_set <{inode}> user.unshared {}", "x".repeat(128)));
            }
        }
        hidden.iter().for_each(|(inode, _)| self.edit(&format!("sif <{inode}> file_acl 0")));
        let (status, text) = self.e2fsck(&["-p", "-E", "journal_only"]);
        hidden
            .iter()
            .for_each(|(inode, block)| self.edit(&format!("sif <{inode}> file_acl {block}")));
        assert!(status == 0 && !text.contains("check forced"), "e2fsck gave {status}:\n{text}");
        assert_eq!(self.superblock("Filesystem state"), "clean");
        let (status, text) = self.e2fsck(&["-fn"]);
        assert!(status == 0, "e2fsck -fn gave {status}:\n{text}");
    }

    /// The orphans that have a block of extended attributes, each with that block: those that still
    /// have a name, and the rest.
    fn attribute_blocks_of_orphans(&self) -> [Vec<(u64, u64)>; 2] {
        let field = |text: &str, name: &str, radix| {
            let rest = text.split_once(name).map_or("0", |(_, rest)| rest.trim_start());
            u64::from_str_radix(rest.split([' ', '\n', ':']).next().unwrap(), radix).unwrap()
        };
        let (mut seen, mut found) = (vec![0], [Vec::new(), Vec::new()]);
        let mut inode = field(&self.debugfs("stats -h"), "First orphan inode:", 10);
        while !seen.contains(&inode) {
            seen.push(inode);
            let stat = self.debugfs(&format!("stat <{inode}>"));
            let block = field(&stat, "File ACL:", 10);
            let is_deleted = field(&stat, "Links:", 10) == 0;
            found[usize::from(is_deleted)].extend((block != 0).then_some((inode, block)));
            inode = field(&stat, "dtime: 0x", 16);
        }
        found
    }

    fn request(&self, request: &str) -> Output {
        // After a power cut the checksums need not match. To judge them is e2fsck's job.
        succeed(tool("debugfs").args(["-n", "-R", request]).arg(self.file_system()))
    }

    /// The file system, as e2fsprogs names it.
    fn file_system(&self) -> OsString {
        let mut name = self.path.clone().into_os_string();
        if self.offset != 0 {
            name.push(format!("?offset={}", self.offset));
        }
        name
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.directory.disable_cleanup(true);
            eprintln!("The disk is kept in {}", self.directory.path().display());
        }
    }
}

fn tool(name: &str) -> Command {
    Command::new(holdfast_lab::process::system_program(name))
}

fn succeed(command: &mut Command) -> Output {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    output
}
