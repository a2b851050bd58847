//! The interface is the same in C and Rust, and its released parts never move.

use guest_abi::{Error, control, journal, readout, vcpu};

#[test]
fn c_header_matches_the_rust() {
    let mut header = String::new();
    guest_abi::write_c_header(&mut header).unwrap();
    assert!(
        header == include_str!("../include/holdfast_abi.h"),
        "run `cargo run -p guest-abi --example c_header`"
    );
}

#[test]
fn released_structs_keep_their_sizes() {
    assert_eq!(size_of::<journal::Init>(), 56);
    assert_eq!(size_of::<journal::Protect>(), 16);
    assert_eq!(size_of::<journal::Mprotect>(), 32);
    assert_eq!(size_of::<journal::Cleanup>(), 16);
    assert_eq!(size_of::<journal::Query>(), 120);
    assert_eq!(size_of::<journal::Recover>(), 8224);
    assert_eq!(size_of::<vcpu::Start>(), 24);
    assert_eq!(size_of::<vcpu::Run>(), 248);
    assert_eq!(size_of::<control::HostInfo>(), 48);
    assert_eq!(size_of::<control::Create>(), 96);
    assert_eq!(size_of::<control::Segment>(), 24);
    assert_eq!(size_of::<control::DomainInfo>(), 680);
    assert_eq!(size_of::<readout::Readout>(), 96);
}

#[test]
fn every_error_survives_the_trip_through_rax() {
    for result in -17..0 {
        assert_eq!(Error::check(result).unwrap_err().to_result(), result);
    }
    assert_eq!(Error::check(7), Ok(7));
    assert_eq!(Error::check(-9999), Err(Error::Unknown));
    assert_eq!(Error::BadBlockSize.to_string(), "the block size is not 4096");
}
