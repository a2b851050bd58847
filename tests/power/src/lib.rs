//! Records the writes to several disks in one order, and rebuilds what a power cut could leave.
//!
//! A write that no flush of its disk has followed may be dropped, land in any order, or be torn:
//! some of its sectors land, and one may be left as garbage.

mod image;
pub mod nbd;

use std::io;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use fastrand::Rng;
use holdfast_log::{Medium, Settings};

pub use crate::image::Image;

const SECTOR: usize = 512;
/// The sector by which recovery knows a file system that starts its disk. It may be old or new, but
/// if it were garbage recovery would refuse the disk.
const STAMP: u64 = 1024;

/// A disk at the `logged` level, for tests. Nothing is logged for its age, so the writes are the
/// same in every run.
pub fn settings() -> Settings {
    Settings {
        path: "".into(),
        is_logged: true,
        interval: Duration::from_secs(3600),
        deltas: true,
        write_once: true,
        largest_commit: 1000,
        most_tuples: 1024,
    }
}

struct Write {
    disk: usize,
    offset: u64,
    bytes: Vec<u8>,
}

enum Event {
    Write(Write),
    Flush(usize),
    /// The work has got so far.
    Mark(u64),
}

struct Tape {
    first: Vec<Image>,
    latest: Vec<Image>,
    events: Vec<Event>,
    /// The disk that fails, and after how many more writes and flushes it does so once.
    fault: Option<(usize, u32)>,
}

/// Some disks, and all that has been done to them.
#[derive(Clone)]
pub struct Recording(Arc<Mutex<Tape>>);

/// What one power cut has left.
pub struct Cut {
    pub images: Vec<Image>,
    /// The marks that were made before it.
    pub marks: Vec<u64>,
    pub dropped: u64,
    pub torn: u64,
}

impl Recording {
    pub fn new(images: Vec<Image>) -> Self {
        let tape = Tape { first: images.clone(), latest: images, events: Vec::new(), fault: None };
        Self(Arc::new(Mutex::new(tape)))
    }

    fn tape(&self) -> MutexGuard<'_, Tape> {
        self.0.lock().unwrap()
    }

    pub fn disk(&self, index: usize) -> Recorded {
        Recorded { recording: self.clone(), index }
    }

    pub fn mark(&self, progress: u64) {
        self.tape().events.push(Event::Mark(progress));
    }

    /// Makes one write or flush of a disk fail, after so many that work.
    pub fn fail_once(&self, disk: usize, after: u32) {
        self.tape().fault = Some((disk, after));
    }

    /// How many writes, flushes and marks there have been.
    pub fn now(&self) -> usize {
        self.tape().events.len()
    }

    /// The moments just before each flush is done, when the most is at stake.
    pub fn flushes(&self) -> Vec<usize> {
        let tape = self.tape();
        (0..tape.events.len()).filter(|&it| matches!(tape.events[it], Event::Flush(_))).collect()
    }

    /// The moment just after the first mark of at least this.
    pub fn reached(&self, progress: u64) -> Option<usize> {
        let reaches = |it: &Event| matches!(it, Event::Mark(mark) if *mark >= progress);
        self.tape().events.iter().position(reaches).map(|it| it + 1)
    }

    /// The disks as they are with no cut.
    pub fn images(&self) -> Vec<Image> {
        self.tape().latest.clone()
    }

    pub fn cut(&self, moment: usize, random: &mut Rng) -> Cut {
        let tape = self.tape();
        let mut cut = Cut { images: tape.first.clone(), marks: Vec::new(), dropped: 0, torn: 0 };
        let mut unflushed = Vec::<&Write>::new();
        for event in &tape.events[..moment] {
            match event {
                Event::Write(write) => unflushed.push(write),
                Event::Flush(disk) => unflushed
                    .extract_if(.., |it| it.disk == *disk)
                    .for_each(|it| cut.images[*disk].write(it.offset, &it.bytes)),
                Event::Mark(progress) => cut.marks.push(*progress),
            }
        }
        random.shuffle(&mut unflushed);
        for Write { disk, offset, bytes } in unflushed {
            match random.u32(..3) {
                0 => cut.images[*disk].write(*offset, bytes),
                1 => cut.dropped += 1,
                _ => {
                    cut.torn += 1;
                    tear(&mut cut.images[*disk], *offset, bytes, random);
                }
            }
        }
        cut
    }
}

fn tear(image: &mut Image, offset: u64, bytes: &[u8], random: &mut Rng) {
    let garbled = random.usize(..2 * bytes.len().div_ceil(SECTOR));
    for (index, sector) in bytes.chunks(SECTOR).enumerate() {
        let at = offset + (index * SECTOR) as u64;
        if index == garbled && at != STAMP {
            image.write(at, &vec![random.u8(1..); sector.len()]);
        } else if random.bool() {
            image.write(at, sector);
        }
    }
}

/// One disk of a recording.
#[derive(Clone)]
pub struct Recorded {
    recording: Recording,
    index: usize,
}

impl Recorded {
    fn record(&self, event: Event) -> io::Result<()> {
        let mut tape = self.recording.tape();
        if let Some((disk, after)) = tape.fault.filter(|it| it.0 == self.index) {
            tape.fault = after.checked_sub(1).map(|after| (disk, after));
            if after == 0 {
                return Err(io::Error::other("a planted fault"));
            }
        }
        if let Event::Write(Write { offset, bytes, .. }) = &event {
            tape.latest[self.index].write(*offset, bytes);
        }
        tape.events.push(event);
        Ok(())
    }
}

impl Medium for Recorded {
    fn size(&self) -> io::Result<u64> {
        Ok(self.recording.tape().latest[self.index].size)
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.recording.tape().latest[self.index].read(offset, bytes);
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        self.record(Event::Write(Write { disk: self.index, offset, bytes: bytes.into() }))
    }

    fn flush(&self) -> io::Result<()> {
        self.record(Event::Flush(self.index))
    }
}
