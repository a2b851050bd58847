//! What a real file keeps in the page cache when its flush fails.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::{ptr, thread};

use holdfast_log::{BLOCK, Medium};

/// Has each `fdatasync` of the calling thread fail with `EIO`.
fn break_flushes() {
    use libc::*;
    let step = |code: u32, k: u32, jf: u8| sock_filter { code: code as u16, jt: 0, jf, k };
    let mut steps = [
        step(BPF_LD | BPF_W | BPF_ABS, std::mem::offset_of!(seccomp_data, nr) as u32, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, SYS_fdatasync as u32, 1),
        step(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EIO as u32, 0),
        step(BPF_RET | BPF_K, SECCOMP_RET_ALLOW, 0),
    ];
    let filter = sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    // SAFETY: The filter and its steps outlive the call, which copies them.
    unsafe {
        assert_eq!(prctl(PR_SET_NO_NEW_PRIVS, 1_u64, 0_u64, 0_u64, 0_u64), 0);
        assert_eq!(prctl(PR_SET_SECCOMP, c_ulong::from(SECCOMP_MODE_FILTER), &filter), 0);
    }
}

fn is_first_page_cached(file: &File) -> bool {
    use libc::*;
    let mut state = 0;
    // SAFETY: The mapping is new and never touched, and its one page needs one byte of `state`.
    unsafe {
        let page = mmap(ptr::null_mut(), BLOCK, PROT_READ, MAP_SHARED, file.as_raw_fd(), 0);
        assert_eq!((mincore(page, BLOCK, &mut state), munmap(page, BLOCK)), (0, 0));
    }
    state & 1 != 0
}

/// A page whose write-back has failed is a clean one, as this is.
#[test]
fn a_failed_flush_drops_clean_pages_and_a_good_one_keeps_them() {
    // `/tmp` may be in memory, where no page can be dropped.
    let file = tempfile::tempfile_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    file.write(0, &[1; BLOCK]).and_then(|()| file.flush()).unwrap();
    assert!(is_first_page_cached(&file));
    let flush = || {
        break_flushes();
        file.flush()
    };
    let error = thread::scope(|scope| scope.spawn(flush).join()).unwrap().unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EIO));
    assert!(!is_first_page_cached(&file));
}
