//! A log in another process. Each message is two lengths, a head, and a body of bytes.
//!
//! The head is in `postcard`'s format, which names no field. A server outlives an upgrade for as long
//! as its guests do, so requests may be added at the end, and none may change.

use std::io::{self, BufReader, IoSlice, Read, Write};
use std::os::unix::net::UnixStream;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::confinement::{Confinement, is_trespass};
use crate::{Log, Receipt, Session, Survey};

/// How often one request is put to a server that dies under it.
const TRIES: usize = 3;
/// Room for the paths of a guest's disks.
const LONGEST_REQUEST_HEAD: usize = 128 << 10;

#[derive(Serialize, Deserialize)]
enum Request {
    Append,
    Survey,
    Read { stream: u64, number: u64 },
    Confine(Confinement),
}

fn send(mut stream: &UnixStream, head: &impl Serialize, body: &[u8]) -> io::Result<()> {
    let head = postcard::to_stdvec(head).map_err(io::Error::other)?;
    let lengths = [head.len(), body.len()].map(|it| (it as u32).to_le_bytes());
    let mut pieces = &mut [lengths.as_flattened(), &head, body].map(IoSlice::new)[..];
    while !pieces.is_empty() {
        match stream.write_vectored(pieces) {
            Ok(written) => IoSlice::advance_slices(&mut pieces, written),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// `limits` are for the head and the body.
fn receive<T: DeserializeOwned>(
    stream: &mut BufReader<UnixStream>,
    limits: [usize; 2],
) -> io::Result<(T, Vec<u8>)> {
    let mut lengths = [[0; 4]; 2];
    stream.read_exact(lengths.as_flattened_mut())?;
    let lengths = lengths.map(|it| u32::from_le_bytes(it) as usize);
    if lengths[0] > limits[0] || lengths[1] > limits[1] {
        return Err(io::Error::other("a message is too long"));
    }
    let [mut head, mut body] = lengths.map(|it| vec![0; it]);
    stream.read_exact(&mut head)?;
    stream.read_exact(&mut body)?;
    Ok((postcard::from_bytes(&head).map_err(io::Error::other)?, body))
}

/// Fails if the client is to be hung up on.
fn answer(stream: &UnixStream, outcome: io::Result<impl Serialize>, body: &[u8]) -> io::Result<()> {
    let sent = send(stream, &outcome.as_ref().map_err(io::Error::to_string), body);
    outcome.err().filter(is_trespass).map_or(sent, Err)
}

/// Answers one client until it leaves.
pub fn serve(session: Session, stream: UnixStream) {
    serve_guarded(session, stream);
}

/// The same, or until it asks for more than its [`Confinement`] allows. Then returns its guest.
pub fn serve_guarded(mut session: Session, stream: UnixStream) -> Option<String> {
    let mut stream = BufReader::new(stream);
    let limits = [LONGEST_REQUEST_HEAD, session.largest_record()];
    loop {
        let (request, body) = receive(&mut stream, limits).ok()?;
        let stream = stream.get_ref();
        let answered = match request {
            Request::Append => answer(stream, session.append_owned(body), &[]),
            Request::Survey => answer(stream, session.survey(), &[]),
            Request::Read { stream: id, number } => match session.read(id, number) {
                Ok(payload) => answer(stream, Ok(()), &payload),
                Err(error) => answer(stream, Err::<(), _>(error), &[]),
            },
            Request::Confine(confinement) => answer(stream, session.confine(confinement), &[]),
        };
        if let Err(error) = answered {
            return session.guest().filter(|_| is_trespass(&error)).map(String::from);
        }
    }
}

/// Tells a client, at its first request, why there is no log to serve.
pub fn refuse(stream: UnixStream, cause: &str) {
    let mut stream = BufReader::new(stream);
    if receive::<Request>(&mut stream, [LONGEST_REQUEST_HEAD, usize::MAX]).is_ok() {
        _ = send(stream.get_ref(), &Err::<(), _>(cause), &[]);
    }
}

/// A [`Log`] that [`serve`] answers for. If its server dies, it finds another.
pub struct Remote {
    connect: Box<dyn Fn() -> io::Result<UnixStream> + Send>,
    stream: Option<BufReader<UnixStream>>,
}

impl Remote {
    pub fn new(connect: impl Fn() -> io::Result<UnixStream> + Send + 'static) -> Self {
        Self { connect: Box::new(connect), stream: None }
    }

    /// A connection that another process can be given, and that reaches only one guest's streams.
    pub fn into_confined(mut self, confinement: Confinement) -> io::Result<UnixStream> {
        self.ask::<()>(Request::Confine(confinement), &[])?;
        Ok(self.stream.expect("the server has just answered").into_inner())
    }

    fn ask<T: DeserializeOwned>(
        &mut self,
        request: Request,
        body: &[u8],
    ) -> io::Result<(T, Vec<u8>)> {
        for _ in 0..TRIES {
            let mut stream = match self.stream.take() {
                Some(stream) => stream,
                None => BufReader::new((self.connect)()?),
            };
            let sent = send(stream.get_ref(), &request, body);
            if let Ok((outcome, body)) =
                sent.and_then(|()| receive::<Result<T, String>>(&mut stream, [usize::MAX; 2]))
            {
                self.stream = Some(stream);
                return Ok((outcome.map_err(io::Error::other)?, body));
            }
        }
        Err(io::Error::other("the log's server keeps ending"))
    }
}

impl Log for Remote {
    fn append(&mut self, record: &[u8]) -> io::Result<Receipt> {
        Ok(self.ask(Request::Append, record)?.0)
    }

    fn survey(&mut self) -> io::Result<Survey> {
        Ok(self.ask(Request::Survey, &[])?.0)
    }

    fn read(&mut self, stream: u64, number: u64) -> io::Result<Vec<u8>> {
        Ok(self.ask::<()>(Request::Read { stream, number }, &[])?.1)
    }
}
