//! A caller of `/dev/holdfast`, in C. A test in `holdfast-driver` ties that to the same header.

use std::process::Command;

#[test]
fn ioctls_keep_their_numbers_and_structs() {
    let mut cc = Command::new("cc");
    cc.current_dir(env!("CARGO_MANIFEST_DIR"));
    let output = cc.args(["-fsyntax-only", "-I../../linux/include", "callers/ioctls.c"]).output();
    let output = output.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}
