//! The process that writes a log for all its guests.
//!
//! Its first client starts it, and it ends with its last. It holds nothing that is not in the log,
//! so if it is killed its clients start another and go on.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::{process, thread};

use anyhow::{Result, ensure};
use holdfast_device_model::signals;
use holdfast_log::{Log, Remote, SharedLog};
use holdfast_storage::{Claim, Lock, forget_cache};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use crate::event_log::EventLog;
use crate::launch;
use crate::run_directory::{marker_path, open_marker};

const TRESPASS: &str =
    "its device model asked the log for more than its own streams, and was refused";

/// The socket of one log's server. Its name starts with a dot, as no guest's does.
struct Address(String);

impl Address {
    fn of(log: &Path) -> Result<Self> {
        Ok(Self(format!(".log-{}", Claim::new(log, false)?.key())))
    }

    fn socket(&self) -> PathBuf {
        marker_path(&format!("{}.socket", self.0))
    }

    /// Is held while the socket is made or removed.
    fn lock(&self) -> io::Result<File> {
        open_marker(&format!("{}.lock", self.0))
            .and_then(|it| Lock::Exclusive.take(&it).map(|()| it))
    }
}

/// A connection that reaches all of the log. It starts the server if there is none.
pub fn connect(log: &Path) -> Result<UnixStream> {
    let address = Address::of(log)?;
    let (_lock, socket) = (address.lock()?, address.socket());
    if let Ok(stream) = UnixStream::connect(&socket) {
        return Ok(stream);
    }
    let _ = fs::remove_file(&socket);
    let listener = UnixListener::bind(&socket)?;
    let stream = UnixStream::connect(&socket)?;
    launch::log_server(log, listener)?;
    Ok(stream)
}

/// The log at this absolute path, by way of its server.
pub fn client(log: &Path) -> Remote {
    let log = log.to_owned();
    Remote::new(move || connect(&log).map_err(|error| io::Error::other(format!("{error:#}"))))
}

/// Whether the log has a server now.
pub fn is_served(log: &Path) -> bool {
    Address::of(log).is_ok_and(|it| it.socket().exists())
}

/// The log for a command, which must leave no process behind and may run on any machine.
pub fn reach(log: &Path) -> Result<Box<dyn Log>> {
    Ok(if is_served(log) { Box::new(client(log)) } else { Box::new(open(log)?.session()) })
}

/// Locks the log against every other user.
pub fn lock(log: &Path) -> Result<File> {
    Claim::new(log, false)?.reopen()
}

fn open(log: &Path) -> Result<Arc<SharedLog>> {
    let file = lock(log)?;
    // A failed write may have left in the cache what the medium lacks.
    let _ = file.sync_data();
    forget_cache(&file)?;
    let spare = file.try_clone()?;
    let log = SharedLog::open(Box::new(file))?;
    let metadata = spare.metadata()?;
    if metadata.is_file() {
        let filled = fallocate(&spare, FallocateFlags::empty(), 0, metadata.len());
        ensure!(filled != Err(Errno::NOSPC), "it is sparse, and there is no space to fill it");
    }
    Ok(log)
}

/// `holdfast log-server`. Its standard input is the listening socket.
pub fn serve(path: &Path) -> Result<()> {
    std::panic::set_hook(Box::new(|_| process::abort()));
    signals::block();
    let listener = UnixListener::from(io::stdin().as_fd().try_clone_to_owned()?);
    let address = Address::of(path)?;
    let (log, clients) = (open(path).map_err(|error| format!("{error:#}")), Mutex::new(0));
    let clients = || clients.lock().expect("a panic aborts");
    let serve = |stream| {
        match &log {
            Ok(log) => {
                let trespasser = holdfast_log::serve_guarded(log.session(), stream);
                trespasser.inspect(|guest| EventLog::open(guest).note(TRESPASS));
            }
            Err(cause) => holdfast_log::refuse(stream, cause),
        }
        // A client that comes now waits for this lock, is hung up on, and starts another server.
        let mut clients = clients();
        *clients -= 1;
        if *clients == 0 {
            let _ = log.as_ref().map(|it| it.rest());
            let _lock = address.lock();
            let _ = fs::remove_file(address.socket());
            process::exit(0);
        }
    };
    thread::scope(|scope| {
        for stream in listener.incoming().flatten() {
            *clients() += 1;
            scope.spawn(|| serve(stream));
        }
    });
    Ok(())
}
