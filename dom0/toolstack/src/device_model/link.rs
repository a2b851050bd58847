//! The supervisor's end of the channel to its device model.
//!
//! Whatever comes up the channel, this holds one message of it at a time, and never waits to send.

use std::collections::HashMap;
use std::io;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use guest_abi::journal::MAX_JOURNALS;
use holdfast_device_model::protocol::{Message, Order, Question, Reply};
use holdfast_device_model::{Channel, Descriptors};

use crate::control::Failure;

/// A message that is in its turn, and is no answer.
pub type Notice = Message;

/// How far the device model has said that it has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Starting,
    Running,
    Stopped,
    Over,
}

impl Phase {
    fn after(self, message: &Message) -> Result<Self> {
        Ok(match (self, message) {
            (Self::Starting, Message::Started(Ok(()))) => Self::Running,
            (Self::Starting, Message::Started(Err(_))) => Self::Over,
            (Self::Running, Message::WildWrite | Message::JournalHeld) => self,
            (Self::Running, Message::Stopped { .. }) => Self::Stopped,
            (Self::Stopped, Message::Finished(summary)) => {
                ensure!(summary.home.len() <= MAX_JOURNALS as usize, "it names too many journals");
                Self::Over
            }
            // Its other threads send these, at any time.
            (_, Message::Answer { .. } | Message::Warning(_)) => self,
            (_, Message::WantsLog | Message::Signalled(_)) => self,
            _ => bail!("a message is out of turn"),
        })
    }
}

struct Questions {
    last_number: u64,
    /// `None` once no more answers can come.
    open: Option<HashMap<u64, Sender<Result<Reply, String>>>>,
}

/// Any number of threads may ask, while one listens.
pub struct Link {
    channel: Channel,
    questions: Mutex<Questions>,
}

impl Link {
    pub fn new(channel: Channel) -> Self {
        let questions = Questions { last_number: 0, open: Some(HashMap::new()) };
        Self { channel, questions: Mutex::new(questions) }
    }

    fn questions(&self) -> MutexGuard<'_, Questions> {
        self.questions.lock().expect("a panic aborts")
    }

    pub(crate) fn channel(&self) -> &Channel {
        &self.channel
    }

    /// Sends an order that has no answer.
    pub(crate) fn order(&self, order: &Order, files: &Descriptors) -> Result<(), Failure> {
        self.channel.send_down(order, files).map_err(|error| match error.kind() {
            io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset => Failure::Gone,
            _ => Failure::Silent,
        })
    }

    /// Waits for the answer, at most for `patience`, and at most until the listening ends.
    pub fn ask(
        &self,
        question: Question,
        files: &Descriptors,
        patience: Duration,
    ) -> Result<Reply, Failure> {
        let (sender, answer) = mpsc::channel();
        let number = {
            let Questions { last_number, open } = &mut *self.questions();
            *last_number += 1;
            open.as_mut().ok_or(Failure::Gone)?.insert(*last_number, sender);
            *last_number
        };
        let outcome =
            self.order(&Order::Ask { number, question }, files).and_then(|()| {
                match answer.recv_timeout(patience) {
                    Ok(outcome) => outcome.map_err(Failure::Refused),
                    Err(RecvTimeoutError::Timeout) => Err(Failure::Silent),
                    Err(RecvTimeoutError::Disconnected) => Err(Failure::Gone),
                }
            });
        self.questions().open.as_mut().map(|open| open.remove(&number));
        outcome
    }

    /// Hands each notice to `hear`, until the device model hangs up. Fails at the first junk.
    /// Either way the channel is closed afterwards.
    pub fn listen(&self, hear: impl FnMut(Notice)) -> Result<()> {
        let outcome = self.relay(hear);
        self.channel.hang_up();
        self.questions().open = None;
        outcome
    }

    fn relay(&self, mut hear: impl FnMut(Notice)) -> Result<()> {
        let mut phase = Phase::Starting;
        while let Some(message) = self.channel.receive_up()? {
            phase = phase.after(&message)?;
            let Message::Answer { number, outcome } = message else {
                hear(message);
                continue;
            };
            let Questions { last_number, open } = &mut *self.questions();
            ensure!(number <= *last_number, "it answers a question that was never asked");
            // Whoever asked may have given up.
            if let Some(asker) = open.as_mut().and_then(|open| open.remove(&number)) {
                _ = asker.send(outcome);
            }
        }
        Ok(())
    }
}
