//! The protocol of a supervisor's control socket: one line of JSON each way.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::run_directory::run_path;

/// Room for any config, which a new supervisor gets in the same way.
const LONGEST_LINE: u64 = 16 << 20;
const REQUEST_TIME: Duration = Duration::from_secs(10);

/// What a supervisor can be asked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    /// Crash the guest. Recovery follows the answer.
    Destroy,
    /// Replay the journals that the guest has handed over.
    Recover,
    PowerButton,
    Pause,
    Unpause,
    /// Answer with the guest's `Traffic`.
    Traffic,
    /// End the trace of disk requests, if there is one, and start another in this new file.
    Trace(Option<PathBuf>),
}

impl Request {
    /// How long a supervisor that works may take to answer: longer than it waits for its device model.
    fn patience(&self) -> Option<Duration> {
        match self {
            Self::Recover => None,
            Self::Traffic => Some(Duration::from_secs(6)),
            _ => Some(Duration::from_secs(35)),
        }
    }
}

/// Why a request got no good answer.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("it is not running")]
    Gone,
    #[error("its device model does not answer")]
    Silent,
    #[error("{0}")]
    Refused(String),
}

/// Connects to a guest's supervisor, if that is alive and its guest has not ended.
pub fn connect(name: &str) -> Result<UnixStream, Failure> {
    UnixStream::connect(run_path(name, "control")).map_err(|_| Failure::Gone)
}

/// Returns the answer to `request`.
pub fn ask<T: DeserializeOwned>(stream: &UnixStream, request: Request) -> Result<T, Failure> {
    let _ = stream.set_read_timeout(request.patience());
    send(stream, &request).map_err(|_| Failure::Gone)?;
    receive_outcome(stream)
}

/// Answers requests for ever, each on a thread of its own, since a replay can take long.
pub fn serve(listener: &UnixListener, handle: impl Fn(Request) -> Result<Value> + Sync) {
    let answer = |stream: UnixStream| {
        let _ = stream.set_read_timeout(Some(REQUEST_TIME));
        let request = receive(&stream).context("the supervisor does not know that request");
        let outcome = request.and_then(&handle);
        // A hang-up tells the client that the guest is gone. One that has left needs no answer.
        if !matches!(outcome.as_ref().map_err(|it| it.downcast_ref()), Err(Some(Failure::Gone))) {
            let _ = send_outcome(&stream, outcome.as_ref());
        }
    };
    thread::scope(|scope| {
        for stream in listener.incoming().flatten() {
            // Without a thread the client is hung up on, and the guest runs on.
            let _ = thread::Builder::new().spawn_scoped(scope, || answer(stream));
        }
    });
}

/// Tells the other end what came of something, or why it failed.
pub fn send_outcome(
    stream: &UnixStream,
    outcome: Result<impl Serialize, &anyhow::Error>,
) -> Result<()> {
    send(stream, &outcome.map_err(|error| format!("{error:#}")))
}

/// Returns what [`send_outcome`] sent.
pub fn receive_outcome<T: DeserializeOwned>(stream: &UnixStream) -> Result<T, Failure> {
    match receive::<Result<T, String>>(stream) {
        Ok(outcome) => outcome.map_err(Failure::Refused),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Err(Failure::Silent),
        Err(_) => Err(Failure::Gone),
    }
}

/// Sends one message.
pub fn send(mut stream: &UnixStream, message: &impl Serialize) -> Result<()> {
    let line =
        serde_json::to_string(message).map_err(|error| anyhow!("cannot send it: {error}"))?;
    Ok(stream.write_all(format!("{line}\n").as_bytes())?)
}

/// Receives one message, which must be the only one on its way.
pub fn receive<T: DeserializeOwned>(stream: &UnixStream) -> io::Result<T> {
    let mut line = String::new();
    BufReader::new(stream.take(LONGEST_LINE)).read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}
