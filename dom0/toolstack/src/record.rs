//! What dom0 remembers of each guest, in `/run/holdfast/NAME.record`.
//!
//! Whoever holds the file's exclusive lock owns the guest, and alone may replay its journals:
//! first its supervisor, then perhaps the daemon or a command. A killed owner's lock ends only when
//! its last thread has, so by then none of its own disk writes is in flight.
//!
//! Each change appends the whole record as a line of JSON, and the last whole line counts. Each
//! `create` makes a new file, so a waiter reads the report of the guest that it waited for.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::time::SystemTime;

use anyhow::{Context, Result};
use holdfast_config::Config;
use holdfast_storage::{Claim, Lock};
use serde::{Deserialize, Serialize};

use crate::restart::History;
use crate::run_directory::{CreationLock, DIRECTORY, run_path};

/// What `holdfast wait` prints. What only the device model knew is `None` if that died.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub name: String,
    pub stop_reason: String,
    pub crashed: bool,
    pub disk_write_bytes: Option<u64>,
    pub disk_writes: Option<u64>,
    pub disk_flushes: Option<u64>,
    #[serde(default)]
    pub log_write_bytes: Option<u64>,
    pub commits: u64,
    pub pages_protected: u64,
    pub pages_copied: u64,
    pub cow_faults: u64,
    pub wild_writes: u64,
    pub replayed_blocks: u64,
    pub run_seconds: Option<f64>,
    pub recovery_seconds: f64,
    pub exit_code: Option<u32>,
    /// Why its device model ended before its time, unless somebody killed it.
    #[serde(default)]
    pub device_model_failure: Option<String>,
}

/// What dom0 knows of a guest and the hypervisor does not.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Record {
    pub domain: u32,
    /// 0 until it has one.
    pub device_model_pid: u32,
    /// A guest that an earlier release has started has none: its device model does that work too.
    #[serde(default)]
    pub supervisor_pid: Option<u32>,
    /// In the order of the guest's `/dev/vda`, `/dev/vdb` and so on.
    pub disks: Vec<Claim>,
    /// Complete once the hypervisor has forgotten the domain.
    pub report: Report,
    /// Why the last try at recovery failed.
    pub failure: Option<String>,
    /// What a restart starts from.
    pub config: Option<Config>,
    /// A guest that never came to run has none, and does not restart.
    pub started: Option<SystemTime>,
    pub history: History,
    /// Blocks written home from the log, which the hypervisor does not count.
    #[serde(default)]
    pub replayed_from_log: u64,
    /// What `holdfast create` is to say of the disks and the log that the guest has started with.
    #[serde(default)]
    pub warnings: Vec<String>,
}

impl Record {
    /// The place in `disks` of the disk that has this number in the hypervisor.
    pub fn disk_index(&self, number: u32) -> Option<usize> {
        (0..self.disks.len()).find(|&index| holdfast_machine::disk_number(index) == number)
    }
}

/// An open record.
pub struct RecordFile(File);

impl RecordFile {
    /// Replaces any earlier guest's record of that name, and owns the new one.
    pub fn create(record: Record, _creating: &CreationLock) -> Result<Owner> {
        let [draft, path] = ["draft", "record"].map(|kind| run_path(&record.report.name, kind));
        let create = || -> Result<Owner> {
            let _ = fs::remove_file(&draft);
            let mut options = File::options();
            let file = options.read(true).append(true).create_new(true).mode(0o600).open(&draft)?;
            Lock::Exclusive.take(&file)?;
            let mut owner = Owner { file: Self(file), record };
            owner.save()?;
            fs::rename(&draft, &path)?;
            Ok(owner)
        };
        let owner = create().inspect_err(|_| drop(fs::remove_file(&draft)));
        owner.with_context(|| format!("cannot write {}", path.display()))
    }

    /// Opens the record of the latest guest of that name, if there is one.
    pub fn open(name: &str) -> Result<Option<Self>> {
        let path = run_path(name, "record");
        match File::options().read(true).append(true).open(&path) {
            Ok(file) => Ok(Some(Self(file))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error).with_context(|| format!("cannot open {}", path.display())),
        }
    }

    /// The record as it is now.
    pub fn read(&self) -> Result<Record> {
        let mut file = &self.0;
        let mut text = Vec::new();
        file.rewind()?;
        file.read_to_end(&mut text)?;
        let mut lines = text.rsplit(|&byte| byte == b'\n');
        let record = lines.find_map(|line| serde_json::from_slice(line).ok());
        record.with_context(|| format!("a guest's record in {DIRECTORY} is damaged"))
    }

    /// Whether the guest has an owner.
    pub fn is_owned(&self) -> Result<bool> {
        Ok(!Lock::Shared.is_free(&self.0)?)
    }

    /// Waits until the guest has no owner, and keeps it so until this file is released.
    pub fn wait(&self) -> Result<Record> {
        Lock::Shared.take(&self.0)?;
        self.read()
    }

    /// Ends what [`RecordFile::wait`] began.
    pub fn release(&self) -> Result<()> {
        Ok(Lock::release(&self.0)?)
    }

    /// Waits until the guest has no owner, and becomes that.
    pub fn own(self) -> Result<Owner> {
        Lock::Exclusive.take(&self.0)?;
        Ok(Owner { record: self.read()?, file: self })
    }

    /// Becomes the guest's owner if it has none.
    pub fn try_own(self) -> Result<Option<Owner>> {
        Lock::Exclusive.try_take(&self.0)?.then(|| self.own()).transpose()
    }
}

/// The right to change a guest's record and to replay its journals.
pub struct Owner {
    file: RecordFile,
    pub record: Record,
}

impl Owner {
    /// The open file, through which another program can inherit the ownership.
    pub fn into_file(self) -> File {
        self.file.0
    }

    /// Takes over what [`Owner::into_file`] gave.
    pub fn inherit(file: File) -> Result<Self> {
        RecordFile(file).own()
    }

    /// Writes the record out.
    pub fn save(&mut self) -> Result<()> {
        // The line break comes first, to end any line that a killed owner left unfinished.
        let line = format!("\n{}", serde_json::to_string(&self.record)?);
        Ok(self.file.0.write_all(line.as_bytes())?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_owner_follows_one_that_died_in_mid_save() {
        let path = tempfile::NamedTempFile::new().unwrap();
        let open = || RecordFile(File::options().read(true).append(true).open(&path).unwrap());
        let mut first = Owner { file: open(), record: Record { domain: 1, ..Record::default() } };
        Lock::Exclusive.take(&first.file.0).unwrap();
        first.save().unwrap();
        first.file.0.write_all(b"\n{\"domain\":2,\"dev").unwrap();
        assert!(open().is_owned().unwrap() && open().try_own().unwrap().is_none());

        drop(first);
        let mut second = open().own().unwrap();
        assert_eq!(second.record.domain, 1);
        second.record.domain = 3;
        second.save().unwrap();
        assert_eq!(open().read().unwrap().domain, 3);
    }
}
