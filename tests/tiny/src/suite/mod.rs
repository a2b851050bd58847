//! The one list of tests, for every vendor's CPU.
//!
//! After each test the runner ends its guests, and checks that every frame is free again.

mod calls;
mod commits;
mod devices;
mod interrupts;
mod isolation;
mod memory;
mod misbehaviour;
mod processor;
mod readouts;
mod recovery;
mod two_cpus;

macro_rules! list {
    ($($module:ident::$test:ident,)*) => {
        &[$((concat!(stringify!($module), "::", stringify!($test)), $module::$test),)*]
    };
}

/// A test that is missing here is dead code, which the lints refuse.
pub const TESTS: &[(&str, fn())] = list![
    calls::cpuid_and_the_version_call_describe_the_hypervisor,
    calls::guest_is_denied_the_calls_of_dom0,
    calls::dom0_is_denied_a_journal_of_its_own,
    calls::hypercall_from_user_mode_is_an_invalid_opcode,
    calls::malformed_calls_are_refused,
    calls::struct_may_cross_pages_but_not_the_end_of_ram,
    calls::hypervisor_writes_no_result_into_a_protected_page,
    calls::bad_init_names_its_cause,
    calls::bad_commit_names_its_cause,
    calls::bad_create_names_its_cause,
    calls::domains_are_limited_in_number,
    calls::operations_need_the_right_domain_in_the_right_state,
    calls::copy_stays_inside_both_domains,
    commits::commit_protects_in_place_and_spares_the_neighbours,
    commits::write_with_intent_moves_the_committed_content_aside,
    commits::next_commit_frees_the_copy_and_protects_again,
    commits::one_store_across_two_committed_pages_copies_both,
    commits::interrupt_whose_delivery_needs_a_copy_is_not_lost,
    commits::page_committed_by_copy_stays_writable,
    commits::release_and_cleanup_make_pages_writable,
    commits::failed_commit_changes_nothing,
    commits::wild_write_is_denied_and_recorded,
    commits::logged_wild_write_goes_on_and_spares_the_journal,
    commits::latest_wild_writes_are_kept,
    commits::commit_binds_the_other_vcpu_too,
    commits::dom0_copies_into_a_protected_page_only_with_intent,
    readouts::commit_is_repeated_until_dom0_has_taken_the_change_before_it,
    recovery::journal_outlives_a_triple_fault,
    recovery::journal_outlives_a_destroy_and_the_reuse_of_the_guests_memory,
    recovery::commit_of_many_pages_is_replayed_in_several_rounds,
    recovery::round_repeats_until_it_is_acknowledged,
    recovery::paused_round_keeps_its_tuples_and_leaves_the_window,
    recovery::round_can_be_acknowledged_without_starting_the_next,
    recovery::window_is_read_only,
    recovery::open_journal_is_out_of_dom0s_reach,
    recovery::handed_over_journal_is_replayed_while_its_guest_lives,
    recovery::journals_of_one_guest_are_kept_apart,
    recovery::rounds_share_the_window_until_it_is_full,
    memory::new_guest_sees_only_zeroes,
    memory::guests_leave_no_frames_and_no_heap_behind,
    memory::dom0_cannot_read_the_pool,
    memory::journals_stop_at_the_domains_limit,
    memory::short_pool_asks_the_largest_journal_to_checkpoint,
    memory::empty_pool_fails_no_guaranteed_commit_no_copy_and_no_replay,
    interrupts::deadline_timer_wakes_a_halted_vcpu_no_sooner_than_due,
    interrupts::deadline_timer_interrupts_a_busy_vcpu,
    interrupts::deadline_is_told_to_dom0_and_can_be_cancelled,
    interrupts::one_shot_timer_counts_down_and_fires_once,
    interrupts::periodic_timer_fires_until_it_is_stopped,
    interrupts::self_ipis_wait_for_the_task_priority,
    interrupts::injected_interrupts_wait_until_the_guest_lets_them_in,
    interrupts::injected_interrupt_wakes_a_halted_vcpu,
    interrupts::second_vcpu_starts_by_init_and_sipi_and_trades_ipis,
    interrupts::vcpu_that_spins_names_the_one_that_it_may_wait_for,
    interrupts::guest_that_spins_with_interrupts_off_yields_to_dom0,
    devices::port_writes_reach_dom0,
    devices::port_reads_fill_only_their_part_of_rax,
    devices::string_port_instruction_is_left_to_dom0,
    devices::dom0_completes_an_mmio_instruction,
    devices::dom0_can_fault_a_write_past_the_end_of_ram,
    processor::single_step_stops_after_an_instruction_that_exits,
    processor::instruction_at_the_end_of_32_bit_code_is_followed_by_address_0,
    processor::cr8_is_the_task_priority,
    processor::nmi_in_an_nmi_handler_waits_for_its_end,
    processor::bits_that_the_hypervisor_fixes_read_as_they_were_written,
    processor::instructions_that_would_hold_or_watch_the_cpu_are_refused,
    isolation::vector_registers_are_private,
    isolation::address_of_the_last_x87_instruction_is_private,
    isolation::debug_registers_are_private,
    isolation::cr2_is_private,
    isolation::system_call_msrs_are_private,
    isolation::xcr0_is_private_and_checked,
    isolation::virtualization_is_hidden_from_every_domain,
    two_cpus::commit_holds_one_instant_of_what_another_vcpu_writes,
    two_cpus::vcpu_takes_its_state_from_cpu_to_cpu,
    two_cpus::pause_holds_a_vcpu_that_never_exits,
    two_cpus::guest_runs_on_through_anothers_crash_and_recovery,
    two_cpus::replay_goes_on_without_a_cpu_that_was_parked_after_it_read_the_window,
    two_cpus::nmi_that_finds_a_guest_on_the_cpu_goes_to_dom0,
    two_cpus::interrupt_is_taken_once_whatever_the_other_cpu_does,
    misbehaviour::scribbling_spares_what_was_committed,
    misbehaviour::random_calls_commit_exactly_what_is_accepted,
    misbehaviour::list_that_changes_during_a_commit_is_taken_whole_or_not_at_all,
    misbehaviour::no_msr_reaches_the_machine,
    misbehaviour::no_port_reaches_the_machine,
];
