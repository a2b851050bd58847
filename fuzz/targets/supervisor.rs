//! Whatever a device model sends, its supervisor hears only messages that are in turn and of a
//! bounded size, and no question waits for ever.

#![cfg_attr(fuzzing, no_main)]

use std::os::fd::OwnedFd;
use std::thread;
use std::time::Duration;

use guest_abi::journal::MAX_JOURNALS;
use holdfast_device_model::protocol::{Message, Question, Reply, Summary, Traffic};
use holdfast_device_model::signals::Ending;
use holdfast_device_model::{Channel, Descriptors, LONGEST_MESSAGE};
use holdfast_fuzz::Input;
use holdfast_toolstack::Link;
use rustix::io::{read, write};

holdfast_fuzz::target!(
    supervisor,
    seeds: 1000,
    bytes: 80,
    reaches: ["answered", "finished", "hung up", "junk", "unanswered"],
);

/// The number of the one question that is asked.
const ASKED: u64 = 1;

fn message(input: &mut Input, turn: usize) -> Message {
    let text = String::from_utf8_lossy(input.bytes(8)).repeat(input.pick(&[1, 1, 1, 5000]));
    let traffic = Traffic { disk_write_bytes: input.edgy(), ..Traffic::default() };
    let home = vec![input.edgy() as u32; input.pick(&[0, 1, 16, 17])];
    let in_order = [
        Message::Started(Ok(())),
        Message::Stopped { rip: Some(input.edgy()) },
        Message::Finished(Summary { traffic, exit_code: None, home }),
    ];
    if let Some(next) = in_order.get(turn).filter(|_| !input.one_in(3)) {
        return next.clone();
    }
    let outcome = input.pick(&[Ok(Reply::Done), Ok(Reply::Traffic(traffic)), Err(text.clone())]);
    let others = [
        Message::Answer { number: input.mostly(ASKED), outcome },
        Message::Started(Err(text.clone())),
        Message::Warning(text),
        Message::WildWrite,
        Message::JournalHeld,
        Message::WantsLog,
        Message::Signalled(Ending::Terminate),
    ];
    input.pick(&[&others[..], &in_order].concat())
}

fn packet(input: &mut Input, turn: usize) -> Vec<u8> {
    let mut bytes = serde_json::to_vec(&message(input, turn)).unwrap();
    match input.below(16) {
        0 => input.spoil(&mut bytes),
        1 => bytes = input.bytes(255).into(),
        2 => bytes = b"[".repeat(LONGEST_MESSAGE),
        _ => {}
    }
    bytes
}

fn supervisor(input: &mut Input) {
    let mut packets = Vec::new();
    while !input.is_used_up() {
        packets.push(packet(input, packets.len()));
    }
    let (ours, theirs) = Channel::pair().unwrap();
    let (link, theirs, mut heard) = (Link::new(ours), OwnedFd::from(theirs), Vec::new());
    let (listened, answer) = thread::scope(|scope| {
        let ask = || link.ask(Question::Traffic, &Descriptors::default(), Duration::MAX);
        let asker = scope.spawn(ask);
        read(&theirs, &mut [0; 256]).unwrap();
        scope.spawn(move || packets.iter().try_for_each(|packet| write(&theirs, packet).map(drop)));
        (link.listen(|notice| heard.push(notice)), asker.join().unwrap())
    });
    input.reach(if listened.is_ok() { "hung up" } else { "junk" });
    input.reach(if answer.is_ok() { "answered" } else { "unanswered" });
    check(input, &heard);
}

fn check(input: &mut Input, heard: &[Message]) {
    let mut life = String::new();
    for notice in heard {
        match notice {
            Message::Started(Ok(())) => life.push('S'),
            Message::Started(Err(_)) => life.push('!'),
            Message::Stopped { .. } => life.push('X'),
            Message::Finished(summary) => {
                assert!(summary.home.len() <= MAX_JOURNALS as usize);
                life.push('F');
                input.reach("finished");
            }
            Message::WildWrite | Message::JournalHeld => assert_eq!(life, "S"),
            Message::Warning(text) => assert!(text.len() < LONGEST_MESSAGE),
            Message::WantsLog | Message::Signalled(_) => {}
            Message::Answer { .. } => panic!("an answer is no notice"),
        }
    }
    assert!(life == "!" || "SXF".starts_with(&life), "{life}");
}
