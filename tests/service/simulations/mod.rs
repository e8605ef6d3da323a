//! Random calls from a seed, checked against what the manual promises.

mod careless_admin;
mod years_of_rotation;
