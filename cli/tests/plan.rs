//! `regrow plan`, which needs no cluster.

use std::process::{Command, Output};

use serde_json::{Value, json};

fn plan(arguments: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_regrow")).arg("plan").args(arguments.split_whitespace()).output().unwrap()
}

fn text(arguments: &str) -> String {
    let output = plan(arguments);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn report(arguments: &str) -> Value {
    serde_json::from_str(&text(&format!("{arguments} --json"))).unwrap()
}

#[test]
fn a_profile_is_worked_out_beside_the_other_schemes() {
    let report = report("nmbr:n=6,k=4,d=5");
    let fields = ["alpha", "beta", "message_symbols", "cut_set_bound", "storage_overhead", "repair_traffic"];
    assert_eq!(json!(fields.map(|field| &report[field])), json!([80, 16, 200, 224, 2.4, 1.0]));
    assert!((report["rate"].as_f64().unwrap() - 1.0 / 2.4).abs() < 1e-12);
    assert_eq!(report["cluster_refusal"], Value::Null);

    let text = text("nmbr:n=6,k=4,d=5");
    let row = text.lines().find(|line| line.starts_with("Reed-Solomon")).unwrap();
    assert_eq!(Vec::from_iter(row.split_whitespace())[3..7], ["0.6667", "1.50", "1.000", "4.00"]);
    assert!(
        ["PM-MBR", "EPM-MBR", "3 copies", "form=transfer", "clay:n=6,k=4"].iter().all(|scheme| text.contains(scheme)),
        "{text}"
    );
}

#[test]
fn a_code_too_large_to_build_is_still_worked_out() {
    let report = report("nmbr:n=2600,k=2200,d=2400,b=36854400");
    assert_eq!(report["beta"], 16752 * 16752);
    assert!(report["cluster_refusal"].as_str().unwrap().contains("2600 shards"));
}

#[test]
fn a_cluster_gets_profiles_to_choose_from() {
    let report = report("--nodes 8 --survive 2");
    let choices = report.as_array().unwrap();
    assert_eq!(choices[0]["profile"], "rs:n=7,k=5");
    for profile in ["clay:n=7,k=5", "pm-mbr:n=7,k=5,d=6,form=transfer"] {
        assert!(choices.iter().any(|choice| choice["profile"] == profile), "{profile}");
    }
    assert!(choices.iter().all(|choice| choice["survives"] == 2 && choice["pick_for"].is_string()));
    assert!(text("--nodes 3 --survive 1").contains("no node is spare"));
}

#[test]
fn bad_requests_fail_and_name_the_way_out() {
    for (arguments, remedy) in [
        ("nmsr:n=12,k=6,d=9", "use d=10"),
        ("--nodes 2 --survive 2", "use at least 3 nodes"),
        ("--nodes 8", "--survive"),
        ("--hosts 3", "--disks"),
        ("--hosts 0 --disks 4", "from 1 to 16384"),
        ("", "SPEC"),
    ] {
        let output = plan(arguments);
        assert!(!output.status.success() && output.stdout.is_empty(), "{arguments}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(remedy), "{arguments}");
    }
}

#[test]
fn a_profile_is_judged_on_some_hosts_and_a_better_one_is_named() {
    let verdict = |arguments| {
        let report = report(arguments);
        json!([report["survives_host"], report["writable_without_host"], report["tolerant_profile"]])
    };
    assert_eq!(verdict("--hosts 3 --disks 4"), json!([true, true, "clay:n=9,k=6"]));
    assert_eq!(verdict("--hosts 3 --disks 2"), json!([true, false, "rs:n=5,k=3"]));
    assert_eq!(verdict("10+2 --hosts 4 --disks 4"), json!([false, true, "clay:n=12,k=9"]));
    assert_eq!(verdict("--hosts 1 --disks 12"), json!([false, false, null]));
    assert!(text("10+2 --hosts 4 --disks 4").contains("does not survive the loss of a host. clay:n=12,k=9 survives"));
    assert!(text("10+2").contains("or of a host if it is spread over 6 or more"));
    assert_eq!(report("--nodes 8 --survive 2")[0]["fewest_hosts"], 4);
}

#[test]
fn hosts_and_disks_get_a_list_of_what_fits() {
    let fields =
        ["survives_hosts", "survives_further_disks", "writable_without_host", "cross_host_traffic", "single_parity"];
    for (cluster, profile, expected) in [
        ("--hosts 3 --disks 4", "rs:n=9,k=5", json!([1, 1, true, 1.0, false])),
        ("--hosts 4 --disks 4", "rs:n=12,k=8", json!([1, 1, true, 2.0, false])),
        ("--hosts 4 --disks 4", "rack:hosts=4,per=3", json!([1, 1, true, 1.0, false])),
        ("--hosts 6 --disks 4", "rack:hosts=6,per=3", json!([1, 1, true, 1.0, false])),
        ("--hosts 4 --disks 1", "rs:n=4,k=3", json!([1, 0, false, 3.0, true])),
        ("--hosts 1 --disks 4", "rs:n=4,k=3", json!([0, 1, false, 0.0, true])),
        ("--hosts 1 --disks 4", "clay:n=4,k=2", json!([0, 2, false, 0.0, false])),
    ] {
        let report = report(cluster);
        let choice = report["choices"].as_array().unwrap().iter().find(|choice| choice["profile"] == profile);
        let choice = choice.unwrap_or_else(|| panic!("{profile} is not in {}", text(cluster)));
        assert_eq!(json!(fields.map(|field| &choice[field])), expected, "{profile} with {cluster}");
    }
    let listing = text("--hosts 1 --disks 4");
    assert!(listing.lines().any(|line| line.starts_with("rs:n=4,k=3") && line.contains("single parity")), "{listing}");
    assert!(text("--hosts 1 --disks 1").contains("No profile with redundancy fits"));
    assert_eq!(report("rack:hosts=4,per=3 --hosts 4 --disks 4")["cross_host_traffic"], 1.0);
    assert!(text("rack:hosts=4,per=3").contains("1.00 bytes between hosts per lost byte"));
}

#[test]
fn auto_is_worked_out_beside_the_losses_that_the_catalog_goes_on_through() {
    for (cluster, profile, [members, hosts, disks]) in [
        ("--hosts 1 --disks 1", "rs:n=1,k=1", [1, 0, 0]),
        ("--hosts 2 --disks 2", "rs:n=4,k=2", [3, 0, 1]),
        ("--hosts 3 --disks 4", "rs:n=9,k=5", [3, 1, 1]),
        ("--hosts 5 --disks 2", "rack:hosts=5,per=2", [5, 2, 2]),
    ] {
        let report = report(&format!("auto {cluster}"));
        assert_eq!(report["auto_profile"], profile, "{cluster}");
        assert_eq!(report["catalog"], json!({"members": members, "may_lose_hosts": hosts, "may_lose_disks": disks}));
    }
    assert!(text("--hosts 2 --disks 2").contains("the host that has two needs `regrow catalog take-over`"));
    assert!(String::from_utf8_lossy(&plan("auto").stderr).contains("give --hosts and --disks"));
}
