//! The short form of the campaign `stress-ng`.

use holdfast_campaigns::stress_ng::StressNg;

#[test]
fn stressors_of_links_holes_and_mappings_pass_and_survive_a_crash() {
    let stress_ng = StressNg::prepare();
    for stressor in ["symlink", "fallocate", "iomix", "aiol", "msync"] {
        let counts = stress_ng.run(stressor, 0);
        assert!(counts.get(&format!("operations: {stressor}")) > 0, "{counts}");
        assert!(counts.get("replayed_blocks") > 0, "{counts}");
    }
}
