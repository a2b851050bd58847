//! Undoes a guest that fails to start, so that it leaves nothing behind.

use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use anyhow::{Context, Result};
use guest_abi::control::STOP_DESTROYED;
use holdfast_driver::Hypervisor;

use crate::run_directory::run_path;

/// What has been made so far. Dropping this undoes it.
pub struct Scaffold {
    hypervisor: Arc<Hypervisor>,
    domain: Option<u32>,
    paths: Vec<PathBuf>,
}

impl Scaffold {
    /// For a new domain, whose record is about to be made.
    pub fn new(hypervisor: Arc<Hypervisor>, domain: u32, name: &str) -> Self {
        Self { hypervisor, domain: Some(domain), paths: vec![run_path(name, "record")] }
    }

    pub fn will_create(&mut self, path: &Path) {
        if path.symlink_metadata().is_err() {
            self.paths.push(path.to_owned());
        }
    }

    /// Listens on `path`, in place of a socket that a dead process left there.
    pub fn listen(&mut self, path: &Path) -> Result<UnixListener> {
        let is_socket = path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket());
        if is_socket && is_abandoned(path) {
            let _ = fs::remove_file(path);
        }
        self.will_create(path);
        UnixListener::bind(path).with_context(|| format!("cannot listen on {}", path.display()))
    }

    pub fn keep(mut self) {
        self.domain = None;
        self.paths.clear();
    }
}

/// A datagram cannot reach a stream socket, so this disturbs no listener. The error tells
/// whether there is one.
fn is_abandoned(socket: &Path) -> bool {
    let probe = UnixDatagram::unbound().and_then(|probe| probe.connect(socket));
    probe.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}

impl Drop for Scaffold {
    fn drop(&mut self) {
        // The files go first, while the domain still reserves their name.
        self.paths.iter().for_each(|path| drop(fs::remove_file(path)));
        if let Some(domain) = self.domain {
            let _ = self.hypervisor.stop(domain, STOP_DESTROYED);
            let _ = self.hypervisor.destroy(domain);
        }
    }
}
