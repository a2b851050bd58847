//! Does in dom0, or in a guest, what the system tests cannot do from a shell. Whatever goes
//! wrong is a panic.

mod copies;
mod page_cache;
mod recovery;

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixStream;

use guest_abi::journal::Recover;
use holdfast_driver::{Hypervisor, Window};

const USAGE: &str = "usage: holdfast-probe copies | abandon-rounds DOMAIN DISK | ask SOCKET LINE
  | recovery SEED STRIDE [SCENARIO...] | write-back FILE | shift DIRECTORY | write-pinned FILE MIB
  | read-direct FILE DISK | read-direct-beside-streams DIRECTORY DISK MIB
  | store-late DIRECTORY | zero-and-write FILE | rogue-models";

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["copies"] => copies::check(),
        ["abandon-rounds", domain, disk] => abandon_rounds(domain.parse().unwrap(), disk),
        ["ask", socket, line] => ask(socket, line),
        ["recovery", seed, stride, ref scenarios @ ..] => {
            recovery::run(seed.parse().unwrap(), stride.parse().unwrap(), scenarios);
        }
        ["rogue-models"] => recovery::run_rogue_models(),
        ["write-back", file] => page_cache::start_write_back(file),
        ["shift", directory] => page_cache::shift(directory),
        ["write-pinned", file, size] => page_cache::write_pinned(file, size.parse().unwrap()),
        ["store-late", directory] => page_cache::store_late(directory),
        ["zero-and-write", file] => page_cache::zero_and_write(file),
        ["read-direct", file, disk] => page_cache::read_direct(file, disk),
        ["read-direct-beside-streams", directory, disk, size] => {
            page_cache::read_direct_beside_streams(directory, disk, size.parse().unwrap());
        }
        _ => panic!("{USAGE}"),
    }
}

/// Starts a round of each held journal and leaves it open, as a killed replay would. Checks on
/// the way that the rounds' pages cannot be written to `disk` by DMA.
fn abandon_rounds(domain: u32, disk: &str) {
    let hypervisor = Hypervisor::open().unwrap();
    let mut window = Window::map(&hypervisor).unwrap();
    let mut direct = File::options().write(true).custom_flags(libc::O_DIRECT).open(disk).unwrap();
    let journals = hypervisor.journals(domain).unwrap();
    for journal in &journals {
        let mut round = Recover { domain, fs: journal.fs, ..Recover::default() };
        let pages = window.recover(&mut round).unwrap();
        assert_eq!(direct.write(pages).unwrap_err().raw_os_error(), Some(libc::EFAULT));
    }
    let pools =
        hypervisor.host_info().unwrap().window_frames / u64::from(guest_abi::journal::ROUND_BLOCKS);
    println!("{} pools are free", pools - journals.len() as u64);
}

/// Sends a line to a Unix socket, and prints the line that comes back.
fn ask(socket: &str, line: &str) {
    let mut stream = UnixStream::connect(socket).unwrap();
    writeln!(stream, "{line}").unwrap();
    println!("{}", BufReader::new(stream).lines().next().unwrap().unwrap());
}
