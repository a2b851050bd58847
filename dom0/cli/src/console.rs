//! Joins the operator's terminal to a guest's serial console.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::thread;

use anyhow::Result;

use crate::terminal::{Output, RawTerminal};

/// Ctrl-], as in `xl` and `telnet`.
const ESCAPE: u8 = 0x1d;

/// Returns when the guest ends, the operator leaves, or another takes the console over.
pub fn attach(mut stream: UnixStream) -> Result<()> {
    let to_hang_up = stream.try_clone()?;
    let terminal = RawTerminal::enter(Output::Raw, move || _ = to_hang_up.shutdown(Shutdown::Both));
    let (input, escapable) = (stream.try_clone()?, terminal.is_some());
    thread::spawn(move || forward_input(input, escapable));

    let mut buffer = [0; 4096];
    let mut stdout = io::stdout();
    while let Ok(len @ 1..) = stream.read(&mut buffer) {
        stdout.write_all(&buffer[..len])?;
        stdout.flush()?;
    }
    Ok(())
}

fn forward_input(mut stream: UnixStream, escapable: bool) -> io::Result<()> {
    if !escapable {
        return io::copy(&mut io::stdin(), &mut stream).map(drop);
    }
    // The escape must work even when the guest has stopped reading, so another thread sends.
    let (typed, to_send) = mpsc::channel::<Vec<u8>>();
    let mut sender = stream.try_clone()?;
    thread::spawn(move || to_send.iter().try_for_each(|keys| sender.write_all(&keys)));
    let mut buffer = [0; 1024];
    while let Ok(len @ 1..) = io::stdin().read(&mut buffer) {
        let keys = &buffer[..len];
        if keys.contains(&ESCAPE) || typed.send(keys.to_vec()).is_err() {
            break;
        }
    }
    stream.shutdown(Shutdown::Both)
}
