//! Knows which records are still needed, and reclaims the room of the rest.
//!
//! A record is needed until its stream's next label or its end says otherwise. One that is still
//! needed when the ring comes round is written again at the head. So neither an idle guest nor a
//! disk that waits for recovery holds the others up.

use std::collections::BTreeMap;
use std::io;

use xxhash_rust::xxh64::xxh64;

use crate::confinement::Confinement;
use crate::record::{Kind, RECORD_HEADER, Record};
use crate::ring::{GROUP_HEADER, Ring, span};
use crate::{Label, Medium, OpenError, Stream};

/// The most streams of one confined guest: twice as many as it can have journals.
const MOST_STREAMS: usize = 32;

/// Where a record is.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    group: u64,
    /// From the group's start.
    offset: usize,
    len: usize,
    /// Lets the record be checked without its group, which can be thousands of times larger.
    checksum: u64,
}

/// The needed records of one stream. Those written again come after newer ones, in any order.
#[derive(Default)]
struct Needed {
    label: Option<(Label, Place)>,
    first: u64,
    commits: BTreeMap<u64, Place>,
    /// The size of those records.
    bytes: u64,
}

impl Needed {
    /// The number that its next commit must have.
    fn next(&self) -> u64 {
        self.first + self.commits.len() as u64
    }

    fn places(&self) -> impl Iterator<Item = Place> {
        self.label.iter().map(|it| it.1).chain(self.commits.values().copied())
    }
}

#[derive(Default)]
struct Index {
    streams: BTreeMap<u64, Needed>,
    /// The size of all their records.
    bytes: u64,
}

impl Index {
    fn places(&self) -> impl Iterator<Item = Place> {
        self.streams.values().flat_map(Needed::places)
    }

    fn oldest(&self, head: u64) -> u64 {
        self.places().map(|it| it.group).min().unwrap_or(head)
    }

    fn add(&mut self, record: Record, place: Place) -> io::Result<()> {
        let needed = self.streams.entry(record.stream).or_default();
        let mut dropped = Vec::new();
        match record.kind {
            Kind::End => {
                dropped.extend(needed.places().chain([place]));
                self.streams.remove(&record.stream);
            }
            _ if record.number < needed.first => dropped.push(place),
            Kind::Commit => dropped.extend(needed.commits.insert(record.number, place)),
            Kind::Label => {
                let label = (Label::parse(record.payload())?, place);
                dropped.extend(needed.label.replace(label).map(|it| it.1));
                let kept = needed.commits.split_off(&record.number);
                dropped.extend(std::mem::replace(&mut needed.commits, kept).into_values());
                needed.first = record.number;
            }
        }
        let (added, dropped) =
            (place.len as u64, dropped.iter().map(|it| it.len as u64).sum::<u64>());
        self.bytes = self.bytes + added - dropped;
        if let Some(needed) = self.streams.get_mut(&record.stream) {
            needed.bytes = needed.bytes + added - dropped;
        }
        Ok(())
    }

    fn add_all<'a>(
        &mut self,
        group: u64,
        pieces: impl IntoIterator<Item = &'a [u8]>,
    ) -> io::Result<()> {
        let mut offset = GROUP_HEADER;
        for mut piece in pieces {
            while !piece.is_empty() {
                let record = Record::parse(piece)?;
                let len = record.bytes.len();
                self.add(record, Place { group, offset, len, checksum: xxh64(record.bytes, 0) })?;
                (piece, offset) = (&piece[len..], offset + len);
            }
        }
        Ok(())
    }
}

/// What the store would do with a record.
pub enum Admission {
    Take,
    /// It is in the log, and only its answer was lost.
    Repeated,
    Full,
}

pub struct Store {
    ring: Ring,
    index: Index,
}

impl Store {
    pub fn open(medium: Box<dyn Medium>) -> Result<Self, OpenError> {
        let mut index = Index::default();
        let ring = Ring::open(medium, |group, payload| index.add_all(group, [payload]))?;
        let is_whole = |it: &Needed| {
            it.label.is_some() && it.commits.keys().zip(it.first..).all(|(&is, due)| is == due)
        };
        if !index.streams.values().all(is_whole) {
            return Err(crate::malformed("a stream of the log").into());
        }
        Ok(Self { ring, index })
    }

    /// The most bytes of records in one group.
    pub fn largest_group(&self) -> usize {
        (self.ring.capacity() / 8).min(64 << 20) as usize
    }

    pub fn is_crowded(&self) -> bool {
        self.index.bytes > self.ring.capacity() / 4
    }

    pub fn written(&self) -> u64 {
        self.ring.written
    }

    /// Whether a guest's own streams leave it room for this record. With 15/32 of the ring at most,
    /// one that never checkpoints leaves the others more than the largest record.
    fn is_within_share(&self, guest: &Confinement, record: Record, ahead: usize) -> bool {
        let is_own = |it: &&Needed| it.label.as_ref().is_some_and(|(label, _)| guest.covers(label));
        let own = self.index.streams.values().filter(is_own);
        let (streams, bytes) = own.fold((0, 0), |(count, sum), it| (count + 1, sum + it.bytes));
        (record.kind != Kind::Label || streams < MOST_STREAMS)
            && bytes + (ahead + record.bytes.len()) as u64 <= self.ring.capacity() / 32 * 15
    }

    /// Judges a record that would follow `ahead` bytes of others in the next group.
    ///
    /// Needed records get 5/8 of the ring. With a new group and one that is written again, that
    /// leaves an eighth for padding, so room can always be made.
    pub fn admit(
        &self,
        record: Record,
        ahead: usize,
        guest: Option<&Confinement>,
    ) -> io::Result<Admission> {
        let fits =
            self.index.bytes + (ahead + record.bytes.len()) as u64 <= self.ring.capacity() / 8 * 5;
        if record.kind == Kind::Label {
            Label::parse(record.payload())?;
        }
        let next = self.index.streams.get(&record.stream).map(Needed::next);
        Ok(match (record.kind, next) {
            _ if record.bytes.len() > self.largest_group() => {
                return Err(io::Error::other("a commit is too large for the log"));
            }
            (Kind::End, None) => Admission::Repeated,
            (Kind::End, Some(_)) => Admission::Take,
            (Kind::Label, Some(next)) if record.number <= next => Admission::Take,
            (Kind::Commit, Some(next)) if record.number < next => Admission::Repeated,
            (Kind::Commit, Some(_)) | (Kind::Label, None) if record.number == next.unwrap_or(0) => {
                if fits && guest.is_none_or(|it| self.is_within_share(it, record, ahead)) {
                    Admission::Take
                } else {
                    Admission::Full
                }
            }
            _ => return Err(io::Error::other("the log no longer has this disk's earlier records")),
        })
    }

    /// Makes admitted records durable, as one group.
    pub fn append(&mut self, records: &[&[u8]]) -> io::Result<()> {
        let wanted = span(records.iter().map(|it| it.len()).sum()) + span(self.largest_group());
        while self.ring.free() < wanted {
            match self.index.oldest(self.ring.head()) {
                oldest if oldest > self.ring.tail() => self.ring.reclaim(oldest)?,
                _ => self.carry_forward()?,
            }
        }
        self.write_group(records)
    }

    fn write_group(&mut self, records: &[&[u8]]) -> io::Result<()> {
        let head = self.ring.head();
        let group = self.ring.append(records, || self.index.oldest(head))?;
        self.index.add_all(group, records.iter().copied())
    }

    /// Writes the needed records of the oldest groups again, as one.
    fn carry_forward(&mut self) -> io::Result<()> {
        let mut places: Vec<_> = self.index.places().collect();
        places.sort_unstable();
        let mut records = Vec::new();
        for places in places.chunk_by(|left, right| left.group == right.group) {
            if records.len() + places.iter().map(|it| it.len).sum::<usize>() > self.largest_group()
            {
                break;
            }
            for &place in places {
                records.append(&mut self.read_record(place)?);
            }
        }
        self.write_group(&[&records])
    }

    pub fn streams(&self, is_attached: impl Fn(u64) -> bool) -> Vec<Stream> {
        let describe = |(&id, needed): (&u64, &Needed)| {
            let commits = needed.first..needed.next();
            let label = needed.label.as_ref()?.0.clone();
            Some(Stream { id, label, commits, is_attached: is_attached(id) })
        };
        self.index.streams.iter().filter_map(describe).collect()
    }

    pub fn label(&self, stream: u64) -> Option<&Label> {
        self.index.streams.get(&stream)?.label.as_ref().map(|(label, _)| label)
    }

    /// A commit's payload.
    pub fn read(&self, stream: u64, number: u64) -> io::Result<Vec<u8>> {
        let place = self.index.streams.get(&stream).and_then(|it| it.commits.get(&number));
        let place = place.ok_or_else(|| io::Error::other("the log no longer has that commit"))?;
        Ok(self.read_record(*place)?.split_off(RECORD_HEADER))
    }

    /// Damage since the log was opened must be neither replayed nor given a new group's checksum.
    fn read_record(&self, place: Place) -> io::Result<Vec<u8>> {
        let mut record = vec![0; place.len];
        self.ring.read(place.group + place.offset as u64, &mut record)?;
        let is_whole = xxh64(&record, 0) == place.checksum;
        is_whole.then_some(record).ok_or_else(|| io::Error::other("the log has been damaged"))
    }

    /// Makes the next opening quick.
    pub fn rest(&mut self) -> io::Result<()> {
        self.ring.rest(self.index.oldest(self.ring.head()))
    }
}
