//! Reads what a churn has made out of a disk image, with `debugfs`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::time::Duration;

use holdfast_workload::inode::{FileType, Inode, attribute_names};
use holdfast_workload::overlay::OPAQUE;
use holdfast_workload::tree::Tree;
use tempfile::TempDir;

use crate::Disk;

impl Disk {
    /// All that is below `/top`.
    pub fn tree(&self, top: &str) -> Tree {
        let mut tree = Tree::default();
        let mut unlisted = vec![String::new()];
        while let Some(directory) = unlisted.pop() {
            // Each line is /inode/mode/owner/group/name/size/.
            for line in self.debugfs(&format!("ls -p /{top}/{directory}")).lines() {
                let [_, number, mode, _, _, name, ..] = line.split('/').collect::<Vec<_>>()[..]
                else {
                    continue;
                };
                if number == "0" || name == "." || name == ".." {
                    continue;
                }
                let (number, mode) =
                    (number.parse().unwrap(), u32::from_str_radix(mode, 8).unwrap());
                let inode = Inode::new(FileType::from_raw_mode(mode), mode & 0o7777);
                unlisted
                    .extend(inode.is(FileType::Directory).then(|| format!("{directory}{name}/")));
                tree.names.insert(format!("{directory}{name}"), number);
                tree.inodes.insert(number, inode);
            }
        }
        self.fill(&mut tree.inodes);
        tree
    }

    fn fill(&self, inodes: &mut BTreeMap<u64, Inode>) {
        let dumps = TempDir::new().unwrap();
        let dump = |number: &u64, part: &str| dumps.path().join(format!("{number}.{part}"));
        let names: BTreeSet<_> = attribute_names().chain([OPAQUE]).collect();
        let mut requests = String::new();
        for (number, inode) in &*inodes {
            requests += &format!("stat <{number}>\n");
            if inode.is(FileType::RegularFile) || inode.is(FileType::Symlink) {
                requests += &format!("dump <{number}> \"{}\"\n", dump(number, "content").display());
            }
            for name in &names {
                let file = dump(number, name);
                requests += &format!("ea_get -f \"{}\" <{number}> {name}\n", file.display());
            }
        }
        let answers = self.debugfs_script(&requests);
        let stats: Vec<_> = answers.split("debugfs: stat <").skip(1).collect();
        assert_eq!(stats.len(), inodes.len());
        for ((number, inode), stat) in inodes.iter_mut().zip(stats) {
            inode.content = fs::read(dump(number, "content")).unwrap_or_default();
            read_status(inode, stat);
            for name in &names {
                // No value is empty, so an empty dump is of an attribute that is not there.
                if let Some(value) = fs::read(dump(number, name)).ok().filter(|it| !it.is_empty()) {
                    inode.found_attribute(name, value);
                }
            }
        }
    }
}

/// Takes in what `stat` has printed.
fn read_status(inode: &mut Inode, stat: &str) {
    let word = |label: &str| stat.split_once(label)?.1.split_whitespace().next();
    let pair = |label, radix| {
        let (first, second) = word(label)?.split_once(':')?;
        u32::from_str_radix(first, radix).ok().zip(u32::from_str_radix(second, radix).ok())
    };
    let number = |label, radix| u32::from_str_radix(word(label).expect(stat), radix).expect(stat);
    inode.status.owner = (number("User:", 10), number("Group:", 10));
    inode.status.device = pair("major/minor number:", 10).unwrap_or_default();
    inode.found_flags(number("Flags: 0x", 16));
    // The seconds are signed. The second word has two more bits of them, and the nanoseconds.
    let (seconds, extra) = pair("mtime: 0x", 16).expect(stat);
    let seconds = i64::from(seconds as i32) + (i64::from(extra & 3) << 32);
    inode.found_modified(Duration::new(seconds as u64, extra >> 2));
    if let Some(target) = word("Fast link dest:") {
        inode.content = target.trim_matches('"').into();
    }
}
