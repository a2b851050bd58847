//! A logged disk's settings, and all else that its volumes share.

use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use crate::home::Home;
use crate::{Log, Medium, lock};

#[derive(Clone, Debug)]
pub struct Settings {
    pub path: PathBuf,
    /// Whether the level is `logged`, and not `deferred`.
    pub is_logged: bool,
    /// The most that the log may trail.
    pub interval: Duration,
    /// Whether to log only the bytes that have changed.
    pub deltas: bool,
    /// Whether runs of new blocks go straight home.
    pub write_once: bool,
    /// The limits that the hypervisor holds the guest to, in blocks.
    pub largest_commit: usize,
    pub most_tuples: usize,
}

/// What a disk's volumes share.
pub struct Context {
    pub settings: Settings,
    pub home: Home,
    pub connect: Box<dyn Fn() -> Box<dyn Log> + Send + Sync>,
    pub log_path: OnceLock<PathBuf>,
    pub is_confined: AtomicBool,
    pub has_guest_ended: AtomicBool,
    tell: Box<dyn Fn(&str) + Send + Sync>,
    last_warning: Mutex<String>,
}

impl Context {
    pub fn new(
        settings: Settings,
        home: Arc<dyn Medium>,
        connect: Box<dyn Fn() -> Box<dyn Log> + Send + Sync>,
        tell: Box<dyn Fn(&str) + Send + Sync>,
    ) -> Self {
        let (log_path, is_confined, has_guest_ended, last_warning) = Default::default();
        let home = Home::new(home);
        Self { settings, home, connect, log_path, is_confined, has_guest_ended, tell, last_warning }
    }

    /// Each cause is told once, however long it lasts.
    pub fn warn(&self, cause: &str) {
        if std::mem::replace(&mut *lock(&self.last_warning), cause.into()) != cause {
            (self.tell)(cause);
        }
    }
}
