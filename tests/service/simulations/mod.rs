//! Random calls from a seed, checked against what the manual promises.

mod whole_service;
mod years_of_rotation;
