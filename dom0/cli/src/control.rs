//! The protocol of a device model's control socket: one line of JSON each way.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::record::run_path;

const LONGEST_LINE: u64 = 64 << 10;
const REQUEST_TIME: Duration = Duration::from_secs(10);

/// What a device model can be asked.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    /// Crash the guest. Recovery follows the answer.
    Destroy,
    /// Replay the journals that the guest has handed over.
    Recover,
}

/// Connects to a guest's device model, if that is alive and its guest has not ended.
pub fn connect(name: &str) -> Option<UnixStream> {
    UnixStream::connect(run_path(name, "control")).ok()
}

/// Returns the answer to `request`, or `None` if the device model ended without one.
pub fn ask(stream: &UnixStream, request: Request) -> Option<Result<()>> {
    send(stream, &request).ok()?;
    receive_outcome(stream)
}

/// Answers requests, one at a time, for ever.
pub fn serve(listener: &UnixListener, handle: impl Fn(Request) -> Result<()>) {
    for stream in listener.incoming().flatten() {
        let _ = stream.set_read_timeout(Some(REQUEST_TIME));
        let request = receive(&stream).context("the device model does not know that request");
        // A client that has left needs no answer.
        let _ = send_outcome(&stream, &request.and_then(&handle));
    }
}

/// Tells the other end that something succeeded, or why it failed.
pub fn send_outcome<T>(stream: &UnixStream, outcome: &Result<T>) -> Result<()> {
    send(stream, &outcome.as_ref().map(drop).map_err(|error| format!("{error:#}")))
}

/// Returns what [`send_outcome`] sent, or `None` if the other end closed without a word.
pub fn receive_outcome(stream: &UnixStream) -> Option<Result<()>> {
    let outcome: Result<(), String> = receive(stream).ok()?;
    Some(outcome.map_err(|message| anyhow!(message)))
}

fn send(mut stream: &UnixStream, message: &impl Serialize) -> Result<()> {
    Ok(stream.write_all(format!("{}\n", serde_json::to_string(message)?).as_bytes())?)
}

fn receive<T: DeserializeOwned>(stream: &UnixStream) -> Result<T> {
    let mut line = String::new();
    BufReader::new(stream.take(LONGEST_LINE)).read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}
