//! Carries a guest's console to and from the one client of a Unix socket.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

/// How much output waits for a client. With no client, the oldest is dropped.
const BACKLOG: usize = 256 << 10;
/// How long a client gets to take an ended guest's last output.
pub const LINGER: Duration = Duration::from_secs(1);

/// What happens when a client is a whole backlog behind.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Overflow {
    DropOldest,
    GuestWaits,
}

#[derive(Default)]
struct State {
    backlog: VecDeque<u8>,
    client: Option<Arc<UnixStream>>,
    sending: bool,
}

/// One console's output on its way to a client.
pub struct Relay {
    state: Mutex<State>,
    changed: Condvar,
    overflow: Overflow,
}

impl Relay {
    /// A relay with no client.
    pub fn new(overflow: Overflow) -> Arc<Self> {
        Arc::new(Self { state: Mutex::default(), changed: Condvar::new(), overflow })
    }

    fn lock_when(&self, ready: impl Fn(&State) -> bool) -> MutexGuard<'_, State> {
        let state = self.state.lock().expect("a panic aborts");
        self.changed.wait_while(state, |state| !ready(state)).expect("a panic aborts")
    }

    /// Queues output of the guest.
    pub fn push(&self, bytes: &[u8]) {
        let lossless =
            |state: &State| self.overflow == Overflow::GuestWaits && state.client.is_some();
        let mut state = self.lock_when(|state| !lossless(state) || state.backlog.len() < BACKLOG);
        state.backlog.extend(bytes);
        if !lossless(&state) {
            let excess = state.backlog.len().saturating_sub(BACKLOG);
            state.backlog.drain(..excess);
        }
        if state.client.is_some() {
            self.changed.notify_all();
        }
    }

    /// Makes `client` the client, in place of any other. What it sends goes to `input`.
    pub fn attach(self: &Arc<Self>, client: UnixStream, mut input: Box<dyn Write + Send>) {
        let client = Arc::new(client);
        if let Some(earlier) = self.lock_when(|_| true).client.replace(Arc::clone(&client)) {
            let _ = earlier.shutdown(Shutdown::Both);
        }
        self.changed.notify_all();
        let (relay, reader) = (Arc::clone(self), Arc::clone(&client));
        thread::spawn(move || io::copy(&mut &*reader, &mut input));
        thread::spawn(move || relay.send_to(&client));
    }

    fn send_to(&self, client: &Arc<UnixStream>) {
        let is_current =
            |state: &State| state.client.as_ref().is_some_and(|c| Arc::ptr_eq(c, client));
        loop {
            let mut state = self.lock_when(|state| {
                !is_current(state) || !state.sending && !state.backlog.is_empty()
            });
            if !is_current(&state) {
                return;
            }
            let bytes = Vec::from(std::mem::take(&mut state.backlog));
            state.sending = true;
            drop(state);

            let mut rest = &bytes[..];
            while let Ok(sent @ 1..) = (&**client).write(rest) {
                rest = &rest[sent..];
            }

            let mut state = self.lock_when(|_| true);
            state.sending = false;
            // What a client that left did not get is kept for the next.
            rest.iter().rev().for_each(|&byte| state.backlog.push_front(byte));
            if !rest.is_empty() && is_current(&state) {
                state.client = None;
            }
            self.changed.notify_all();
        }
    }

    /// Gives the client a moment to take what is left, and hangs up.
    pub fn close(&self) {
        let busy = |state: &mut State| {
            state.client.is_some() && (state.sending || !state.backlog.is_empty())
        };
        let waited = self.changed.wait_timeout_while(self.lock_when(|_| true), LINGER, busy);
        if let Some(client) = waited.expect("a panic aborts").0.client.take() {
            let _ = client.shutdown(Shutdown::Both);
        }
        self.changed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    fn attach(relay: &Arc<Relay>) -> UnixStream {
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        relay.attach(theirs, Box::new(io::sink()));
        ours
    }

    fn take(mut client: &UnixStream, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        client.read_exact(&mut bytes).unwrap();
        bytes
    }

    fn flood() -> Vec<u8> {
        (0..8 * BACKLOG).map(|index| (index % 251) as u8).collect()
    }

    #[test]
    fn a_late_client_gets_the_latest_output() {
        let (relay, flood) = (Relay::new(Overflow::GuestWaits), flood());
        flood.chunks(1000).for_each(|chunk| relay.push(chunk));
        assert!(take(&attach(&relay), BACKLOG) == flood[flood.len() - BACKLOG..]);
    }

    #[test]
    fn a_channel_loses_nothing_while_it_has_a_client() {
        let (relay, flood) = (Relay::new(Overflow::GuestWaits), flood());
        let client = attach(&relay);
        thread::scope(|scope| {
            scope.spawn(|| flood.chunks(BACKLOG * 2).for_each(|chunk| relay.push(chunk)));
            assert!(take(&client, flood.len()) == flood);
        });
    }

    #[test]
    fn a_stuck_client_holds_up_neither_the_serial_port_nor_the_next_client() {
        let relay = Relay::new(Overflow::DropOldest);
        let _stuck = attach(&relay);
        flood().chunks(1000).for_each(|chunk| relay.push(chunk));
        let next = attach(&relay);
        relay.push(&[255]);
        assert!(io::BufReader::new(next).bytes().any(|byte| byte.unwrap() == 255));
    }

    #[test]
    fn output_that_a_departed_client_missed_goes_to_the_next() {
        let relay = Relay::new(Overflow::DropOldest);
        attach(&relay).shutdown(Shutdown::Both).unwrap();
        relay.push(b"kept");
        drop(relay.lock_when(|state| state.client.is_none()));
        assert_eq!(take(&attach(&relay), 4), b"kept");
    }
}
