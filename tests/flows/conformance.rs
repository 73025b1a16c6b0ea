//! Keeps `docs/conformance.md` honest.

use std::fs;
use std::path::Path;

fn sources(path: &Path) -> String {
    if path.is_dir() {
        fs::read_dir(path).unwrap().map(|entry| sources(&entry.unwrap().path())).collect()
    } else if path.extension().is_some_and(|extension| extension == "rs") {
        fs::read_to_string(path).unwrap()
    } else {
        String::new()
    }
}

#[test]
fn every_test_that_the_conformance_table_names_exists() {
    let tests = Path::new(env!("CARGO_MANIFEST_DIR"));
    let code = sources(tests) + &sources(&tests.join("../crates"));
    let tables = include_str!("../../docs/conformance.md").split("## Departures").next().unwrap();
    let cells = tables.lines().filter_map(|row| row.strip_suffix(" |")?.rsplit(" | ").next());
    let names: Vec<_> = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();

    let missing: Vec<_> =
        names.iter().filter(|name| !code.contains(&format!("fn {name}("))).collect();
    assert!(names.len() > 50 && missing.is_empty(), "{missing:?}");
}
