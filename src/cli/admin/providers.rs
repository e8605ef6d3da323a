//! `policy-keys provider list`.

use clap::Args;

use crate::api::envelope::List;
use crate::api::provider::ProviderView;
use crate::cli::Failure;
use crate::cli::remote::connection::Remote;
use crate::cli::remote::table::{table, yes_or_no};

#[derive(Args)]
pub struct ListProviders {
    #[command(flatten)]
    remote: Remote,
}

impl ListProviders {
    pub async fn run(self) -> Result<(), Failure> {
        let client = self.remote.connect().await?;
        let list = client.get::<List<ProviderView>>(&["providers"]).await?;
        let row = |it: &ProviderView| [it.name.clone(), it.r#type.clone(), yes_or_no(it.reachable)];
        client.output.show(&list, |list| {
            table(["NAME", "TYPE", "REACHABLE"], list.value.iter().map(row))
        })
    }
}
