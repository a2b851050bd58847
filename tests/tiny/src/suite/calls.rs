//! Who may make which hypercall, and what a malformed one gets.

use guest_abi::control::*;
use guest_abi::journal::*;
use guest_abi::vcpu::{MAX_VCPUS, Run, Start};
use guest_abi::*;

use crate::cpu::traps::{INVALID_OPCODE, try_hypercall_in_user_mode};
use crate::dom0::{Guest, description, host_info};
use crate::guest::fs::{Fs, READ_ONLY_DISK, in_place, with_intent};
use crate::guest::report;
use crate::hypercall::{self, control, information_leaf, log_op};
use crate::ram::{self, PROTECT_SET, page};

const RAM_END: u64 = page(Guest::PAGES);

/// A call whose struct is outside the image.
fn call_at(call: u64, operation: u64, address: u64, size: usize) -> Result<u64, Error> {
    assert!(!ram::IMAGE.contains(&address));
    // SAFETY: Rust owns nothing there.
    unsafe { hypercall::raw(call, operation, address, size) }
}

pub fn cpuid_and_the_version_call_describe_the_hypervisor() {
    fn own_id() -> u32 {
        let leaf = information_leaf().unwrap();
        assert_eq!(leaf.eax, ABI_VERSION);
        assert_eq!(call_at(CALL_VERSION, 0, 0, 0), Ok(ABI_VERSION.into()));
        leaf.ecx
    }
    assert_eq!(own_id(), 0);
    assert_eq!(host_info().vendor == VENDOR_AMD, hypercall::uses_vmmcall());
    let mut guest = Guest::start(|| report(own_id()));
    assert_eq!(guest.run_to_pause(), guest.id.into());
}

pub fn guest_is_denied_the_calls_of_dom0() {
    let mut victim = Guest::start(|| _ = Fs::open(0).write_and_commit(0..1).unwrap());
    victim.finish_and_crash();
    Guest::start(|| {
        let domain = information_leaf().unwrap().ecx - 1;
        assert_eq!(control(CONTROL_HOST_INFO, &mut HostInfo::default()), Err(Error::Denied));
        for operation in CONTROL_ATTACH..=CONTROL_PAUSE {
            assert_eq!(control(operation, &mut Target { domain, reserved: 0 }), Err(Error::Denied));
        }
        let fs = Fs::open(0);
        for domain in [0, domain] {
            let mut recover = Recover { domain, ..Recover::default() };
            assert_eq!(log_op(LOG_OP_RECOVER, &mut recover), Err(Error::Denied));
        }
        assert_eq!(
            log_op(LOG_OP_QUERY, &mut Query { domain, ..Query::default() }),
            Err(Error::Denied)
        );
        assert_eq!(
            log_op(LOG_OP_CLEANUP, &mut Cleanup { domain, ..Cleanup::default() }),
            Err(Error::Denied)
        );
        assert_eq!(fs.cleanup(CLEANUP_DISCARD), Err(Error::Invalid));
        assert_eq!(fs.size(), (0, 0));
    })
    .finish();
    victim.journal(0).replay(&[(0, 0)]);
}

pub fn dom0_is_denied_a_journal_of_its_own() {
    assert_eq!(log_op(LOG_OP_INIT, &mut Fs(0).init_arguments()), Err(Error::Denied));
    assert_eq!(log_op(LOG_OP_MPROTECT, &mut Mprotect::default()), Err(Error::Denied));
}

pub fn hypercall_from_user_mode_is_an_invalid_opcode() {
    let check = || assert_eq!(try_hypercall_in_user_mode(), Err(INVALID_OPCODE));
    check();
    Guest::start(check).finish();
}

pub fn malformed_calls_are_refused() {
    fn check() {
        let size = size_of::<Query>();
        assert_eq!(call_at(CALL_CONTROL + 1, 1, page(0), size), Err(Error::Unknown));
        assert_eq!(call_at(CALL_VM_JOURNAL, 99, page(0), size), Err(Error::Unknown));
        let query = |address, size| call_at(CALL_VM_JOURNAL, LOG_OP_QUERY, address, size);
        for size in [0, size - 8, size + 8, usize::MAX] {
            assert_eq!(query(page(0), size), Err(Error::Invalid), "size {size}");
        }
        for address in [1 << 46, 1 << 52, u64::MAX - 7] {
            assert_eq!(query(address, size), Err(Error::BadAddress), "address {address:#x}");
        }
    }
    check();
    assert_eq!(call_at(CALL_CONTROL, 99, page(0), 8), Err(Error::Unknown));
    Guest::start(check).finish();
}

pub fn struct_may_cross_pages_but_not_the_end_of_ram() {
    Guest::start(|| {
        Fs::open(0).write_and_commit(9..12).unwrap();
        let query = |address| call_at(CALL_VM_JOURNAL, LOG_OP_QUERY, address, size_of::<Query>());
        assert_eq!(query(page(1) - 8), Ok(0));
        assert_eq!(ram::read(page(1) - 8 + core::mem::offset_of!(Query, tuples) as u64), 3);
        assert_eq!(query(RAM_END - 8), Err(Error::BadAddress));
    })
    .finish();
}

pub fn hypervisor_writes_no_result_into_a_protected_page() {
    Guest::start(|| {
        Fs::open(0).commit([in_place(0, 1)], []).unwrap();
        let query = |address| call_at(CALL_VM_JOURNAL, LOG_OP_QUERY, address, size_of::<Query>());
        with_intent(1..2, || {
            assert_eq!(query(page(1)), Err(Error::Protected));
            assert_eq!(query(page(1) - 16), Err(Error::Protected));
        });
        assert!((page(1)..page(2)).step_by(8).all(|address| ram::read(address) == 0));
    })
    .finish();
}

pub fn bad_init_names_its_cause() {
    Guest::start(|| {
        let good = Fs(1).init_arguments();
        Fs::open(0);
        for (bad, error) in [
            (Init { version: ABI_VERSION + 1, ..good }, Error::BadVersion),
            (Init { block_size: 1024, ..good }, Error::BadBlockSize),
            (Init { disk: READ_ONLY_DISK, ..good }, Error::BadDisk),
            (Init { blocks: u64::MAX, ..good }, Error::BadBlock),
            (Init { offset: 512, ..good }, Error::Exists),
            (Init { intent_directory: RAM_END, ..good }, Error::BadAddress),
        ] {
            assert_eq!(Fs::init(bad).err(), Some(error), "{bad:x?}");
        }
        (1..MAX_JOURNALS).for_each(|id| _ = Fs::open(id));
        assert_eq!(Fs::init(Fs(MAX_JOURNALS).init_arguments()).err(), Some(Error::TooMany));
    })
    .finish();
}

pub fn bad_commit_names_its_cause() {
    Guest::start(|| {
        let fs = Fs::open(0);
        let good = fs.commit_arguments([in_place(0, 0)], [1]);
        for (mut bad, error) in [
            (Mprotect { fs: 1, ..good }, Error::NotFound),
            (Mprotect { reserved: 1, ..good }, Error::Invalid),
            (Mprotect { protect_count: MAX_COMMIT_ENTRIES + 1, ..good }, Error::TooMany),
            (Mprotect { release_count: u32::MAX, ..good }, Error::TooMany),
            (Mprotect { protect_directory: RAM_END, ..good }, Error::BadAddress),
            (Mprotect { release_directory: u64::MAX - 7, ..good }, Error::BadAddress),
        ] {
            assert_eq!(log_op(LOG_OP_MPROTECT, &mut bad), Err(error), "{bad:x?}");
        }
        ram::write(PROTECT_SET, RAM_END);
        assert_eq!(log_op(LOG_OP_MPROTECT, &mut { good }), Err(Error::BadAddress));
        for (page, error) in [
            (page(0) + 2, Error::Invalid),
            (GUEST_LOW_RAM_END, Error::BadAddress),
            (GUEST_HIGH_RAM_START, Error::BadAddress),
            ((1 << 44) + page(0), Error::BadAddress),
        ] {
            assert_eq!(fs.commit([Protect { block: 0, page }], []), Err(error), "{page:#x}");
        }
        assert_eq!(fs.size(), (0, 0));
    })
    .finish();
}

pub fn bad_create_names_its_cause() {
    let (taken, good) = (description(0), description(0));
    Guest::create(taken).unwrap();
    let refusal = |create| Guest::create(create).err();
    assert_eq!(refusal(taken), Some(Error::Exists));
    assert_eq!(refusal(Create { flags: 2, ..good }), Some(Error::Invalid));
    assert_eq!(refusal(Create { vcpus: 0, ..good }), Some(Error::Invalid));
    assert_eq!(refusal(Create { memory_frames: 0, ..good }), Some(Error::Invalid));
    assert_eq!(refusal(Create { vcpus: MAX_VCPUS + 1, ..good }), Some(Error::TooMany));
    for memory_frames in [host_info().free_frames + 1, u64::MAX] {
        assert_eq!(refusal(Create { memory_frames, ..good }), Some(Error::NoMemory));
    }
    assert_eq!(refusal(good), None);
}

pub fn domains_are_limited_in_number() {
    let small = || Guest::create(Create { memory_frames: 16, ..description(0) }).err();
    (0..MAX_DOMAINS).for_each(|_| assert_eq!(small(), None));
    assert_eq!(small(), Some(Error::TooMany));
}

pub fn operations_need_the_right_domain_in_the_right_state() {
    let run = |domain, vcpu| control(CONTROL_RUN_VCPU, &mut Run { domain, vcpu, ..Run::default() });
    let start = |domain| control(CONTROL_START_VCPU, &mut Start { domain, ..Start::default() });
    let building = Guest::create(description(0)).unwrap();
    assert_eq!(building.info().state, STATE_BUILDING);
    assert_eq!(start(building.id), Err(Error::BadState));

    let running = Guest::start(|| ());
    assert_eq!(running.info().state, STATE_RUNNING);
    assert_eq!(run(running.id, 1), Err(Error::NotFound));
    assert_eq!(start(running.id), Err(Error::BadState));
    assert_eq!(running.destroy(), Err(Error::BadState));
    let mut stop = Stop { domain: running.id, reason: 0 };
    assert_eq!(control(CONTROL_STOP, &mut stop), Err(Error::Invalid));

    running.stop(STOP_POWER_OFF);
    assert_eq!(running.copy_out(page(0), page(0), 8), Err(Error::BadState));
    assert_eq!(running.populate(), Err(Error::BadState));
    running.destroy().unwrap();
    for domain in [0, running.id, u32::MAX] {
        assert_eq!(run(domain, 0), Err(Error::NotFound));
    }
    assert!(Guest::create(description(0)).unwrap().id > running.id);
}

pub fn copy_stays_inside_both_domains() {
    let guest = Guest::start(|| ());
    for address in [RAM_END - 4, GUEST_LOW_RAM_END, 1 << 52, u64::MAX - 3] {
        assert_eq!(guest.copy_in(address, page(0), 8), Err(Error::BadAddress), "{address:#x}");
        assert_eq!(guest.copy_out(address, page(0), 8), Err(Error::BadAddress), "{address:#x}");
    }
    assert_eq!(guest.copy_out(page(0), u64::MAX - 3, 8), Err(Error::BadAddress));
    let too_long = u64::from(MAX_COPY_BYTES) + 1;
    assert_eq!(guest.copy_out(0, page(0), too_long), Err(Error::TooMany));
    let mut too_many = [Segment::default(); MAX_COPY_SEGMENTS as usize + 1];
    assert_eq!(guest.copy(&mut too_many), Err(Error::TooMany));

    (0..3).for_each(|n| ram::fill(page(n), n));
    guest.copy_in(page(0) + 1001, page(0), 3 * PAGE_SIZE).unwrap();
    guest.copy_out(page(0) + 1001, page(4), 3 * PAGE_SIZE).unwrap();
    assert!((0..3).all(|n| ram::pattern(page(4 + n)) == Some(n)));
}
