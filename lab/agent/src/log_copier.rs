//! Copies the guests' logs out of dom0 as they grow, so that they outlive a dom0 that dies.

use std::collections::HashMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use anyhow::Result;
use holdfast_agent::link::Message;

use crate::uplink::Uplink;

const LOG_DIRECTORY: &str = "/var/log/holdfast";

#[derive(Default)]
pub struct LogCopier {
    /// How much of each log has been sent.
    sent: HashMap<String, u64>,
}

impl LogCopier {
    pub fn copy_news(&mut self, link: &Uplink) -> Result<()> {
        // The user's command may remove any of these at any time.
        for entry in fs::read_dir(LOG_DIRECTORY).into_iter().flatten().flatten() {
            let Some(metadata) = entry.metadata().ok().filter(|it| it.is_file()) else { continue };
            let name = entry.file_name().to_string_lossy().into_owned();
            let sent = self.sent.entry(name.clone()).or_default();
            if metadata.len() < *sent {
                *sent = 0;
            }
            while *sent < metadata.len() {
                let mut bytes = vec![0; 1 << 14];
                let read = File::open(entry.path()).and_then(|log| log.read_at(&mut bytes, *sent));
                let Ok(len @ 1..) = read else { break };
                bytes.truncate(len);
                link.send(&Message::Log(name.clone(), bytes))?;
                *sent += len as u64;
            }
        }
        Ok(())
    }
}
