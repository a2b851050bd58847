//! Rewrites `include/holdfast_abi.h` from the Rust definitions.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut header = String::new();
    guest_abi::write_c_header(&mut header)?;
    Ok(std::fs::write(concat!(env!("CARGO_MANIFEST_DIR"), "/include/holdfast_abi.h"), header)?)
}
