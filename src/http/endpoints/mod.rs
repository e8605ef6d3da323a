//! Every route there is. The router, the OpenAPI document and the access test all read this table.

mod access_keys;
mod audit;
mod certificates;
mod console;
mod keys;
mod keysets;
mod monitoring;
mod providers;
mod publishing;
mod tokens;
mod trust_rules;
mod whoami;

use super::route::Route;

/// Under their tags in the OpenAPI document. The busiest come first, as they are tried in order.
pub fn by_tag() -> Vec<(&'static str, Vec<Route>)> {
    vec![
        ("relying parties", publishing::routes()),
        ("tokens", tokens::routes()),
        ("keys", keys::routes()),
        ("keys", certificates::routes()),
        ("keys", providers::routes()),
        ("keysets", keysets::routes()),
        ("access", access_keys::routes()),
        ("access", trust_rules::routes()),
        ("access", whoami::routes()),
        ("access", audit::routes()),
        ("service", monitoring::routes()),
        ("service", console::routes()),
    ]
}

/// In the order in which they are tried.
pub fn all() -> impl Iterator<Item = Route> {
    by_tag().into_iter().flat_map(|(_, routes)| routes)
}
