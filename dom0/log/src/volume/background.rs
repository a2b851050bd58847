//! A volume's two threads. One keeps the log from trailing, and the other checkpoints.

use std::io;
use std::sync::Arc;
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use super::pipeline::{CHECKPOINT_BLOCKS, Volume};
use crate::context::Context;
use crate::{Journal, lock};

/// How often a volume asks whether the log is crowded, and how long it pauses after a failure.
const POLL: Duration = Duration::from_secs(1);
/// With no pressure at all, logged blocks go home after so many intervals, or polls if that is more.
const INTERVALS_PER_CHECKPOINT: u32 = 30;

/// Opens a volume and starts its threads. Returns once its stream is in the log.
pub fn start(context: Arc<Context>, journal: Journal) -> io::Result<Arc<Volume>> {
    let volume = Arc::new(Volume::open(context, journal)?);
    start_threads(&volume).inspect_err(|_| _ = volume.end(false))?;
    Ok(volume)
}

fn start_threads(volume: &Arc<Volume>) -> io::Result<()> {
    let interval = volume.context.settings.interval;
    // The other half is for the write.
    _ = volume.logger.set(repeat(volume, "logger", interval / 2, Volume::sync)?);

    let (longest, mut last) = (interval.max(POLL) * INTERVALS_PER_CHECKPOINT, Instant::now());
    let checkpoint = move |volume: &Volume| {
        if volume.is_closed() {
            return volume.end(false);
        }
        let blocks = {
            let state = lock(&volume.state);
            state.logged.len() + state.retiring.len()
        };
        if blocks == 0 {
            last = Instant::now();
        } else if blocks >= CHECKPOINT_BLOCKS
            || last.elapsed() >= longest
            || volume.is_log_crowded()?
        {
            volume.checkpoint()?;
            last = Instant::now();
        }
        Ok(())
    };
    _ = volume.checkpointer.set(repeat(volume, "checkpointer", POLL, checkpoint)?);
    Ok(())
}

/// Starts a thread that takes a step in each period, and whenever it is unparked.
fn repeat(
    volume: &Arc<Volume>,
    name: &str,
    period: Duration,
    mut step: impl FnMut(&Volume) -> io::Result<()> + Send + 'static,
) -> io::Result<Thread> {
    let volume = Arc::downgrade(volume);
    let work = move || {
        let mut begun = Instant::now();
        loop {
            thread::park_timeout(period.saturating_sub(begun.elapsed()));
            begun = Instant::now();
            let Some(volume) = volume.upgrade().filter(|it| !it.has_ended()) else {
                return;
            };
            if let Err(error) = step(&volume)
                && !volume.has_ended()
            {
                volume.context.warn(&error.to_string());
                drop(volume);
                thread::sleep(POLL);
            }
        }
    };
    Ok(thread::Builder::new().name(name.into()).spawn(work)?.thread().clone())
}
