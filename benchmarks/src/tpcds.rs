//! TPC-DS's 99 queries beside DuckDB, each engine checking the other's answers.

use std::fmt::Display;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::Command;

use plaitdb::OpenOptions;
use tpcdsgen::config::{Session, SessionBuilder, Table};
use tpcdsgen::csv::{self, CsvRow};
use tpcdsgen::row;

use crate::answers::HALF_A_CENT;
use crate::engines::Engine;
use crate::loading::{DUCKDB_FILE, Workspace, literal};
use crate::peer::Peer;
use crate::race::{self, Query, Race};
use crate::report::{Report, Target, per_query};
use crate::{Result, Setup};

type Writer = fn(&Session, &Path) -> Result<()>;

/// Each table's name, its primary key, and what writes its rows. Returns come from the sales' rows.
macro_rules! tables {
    ($($name:literal $key:literal $source:ident $generator:ident $csv:ident,)*) => {
        [$(($name, $key, (|session, path| {
            let rows = session.get_scaling().get_row_count(Table::$source);
            let rows = row::$generator::new(session.clone(), rows);
            write_lines(path, rows.map(|row| csv::$csv::new(&row).to_string()))
        }) as Writer),)*]
    };
}

const TABLES: [(&str, &str, Writer); 24] = tables! {
    "call_center" "cc_call_center_sk" CallCenter CallCenterRowGenerator CallCenterCsv,
    "catalog_page" "cp_catalog_page_sk" CatalogPage CatalogPageRowGenerator CatalogPageCsv,
    "catalog_returns" "cr_item_sk, cr_order_number" CatalogSales CatalogReturnsRowGenerator CatalogReturnsCsv,
    "catalog_sales" "cs_item_sk, cs_order_number" CatalogSales CatalogSalesRowGenerator CatalogSalesCsv,
    "customer" "c_customer_sk" Customer CustomerRowGenerator CustomerCsv,
    "customer_address" "ca_address_sk" CustomerAddress CustomerAddressRowGenerator CustomerAddressCsv,
    "customer_demographics" "cd_demo_sk" CustomerDemographics CustomerDemographicsRowGenerator CustomerDemographicsCsv,
    "date_dim" "d_date_sk" DateDim DateDimRowGenerator DateDimCsv,
    "household_demographics" "hd_demo_sk" HouseholdDemographics HouseholdDemographicsRowGenerator HouseholdDemographicsCsv,
    "income_band" "ib_income_band_sk" IncomeBand IncomeBandRowGenerator IncomeBandCsv,
    "inventory" "inv_date_sk, inv_item_sk, inv_warehouse_sk" Inventory InventoryRowGenerator InventoryCsv,
    "item" "i_item_sk" Item ItemRowGenerator ItemCsv,
    "promotion" "p_promo_sk" Promotion PromotionRowGenerator PromotionCsv,
    "reason" "r_reason_sk" Reason ReasonRowGenerator ReasonCsv,
    "ship_mode" "sm_ship_mode_sk" ShipMode ShipModeRowGenerator ShipModeCsv,
    "store" "s_store_sk" Store StoreRowGenerator StoreCsv,
    "store_returns" "sr_item_sk, sr_ticket_number" StoreSales StoreReturnsRowGenerator StoreReturnsCsv,
    "store_sales" "ss_item_sk, ss_ticket_number" StoreSales StoreSalesRowGenerator StoreSalesCsv,
    "time_dim" "t_time_sk" TimeDim TimeDimRowGenerator TimeDimCsv,
    "warehouse" "w_warehouse_sk" Warehouse WarehouseRowGenerator WarehouseCsv,
    "web_page" "wp_web_page_sk" WebPage WebPageRowGenerator WebPageCsv,
    "web_returns" "wr_item_sk, wr_order_number" WebSales WebReturnsRowGenerator WebReturnsCsv,
    "web_sales" "ws_item_sk, ws_order_number" WebSales WebSalesRowGenerator WebSalesCsv,
    "web_site" "web_site_sk" WebSite WebSiteRowGenerator WebSiteCsv,
};

pub async fn benchmark(setup: &Setup, scale: f64) -> Result<()> {
    eprintln!("Generating and loading");
    let options = OpenOptions::new().threads(setup.threads);
    let mut duckdb = Peer::duckdb(&setup.python, setup.threads)?;
    let workspace = generate(setup, scale, &mut duckdb)?;
    workspace.load_both(&options, &mut duckdb).await?;
    let queries = (1..=99).map(|number| {
        let sql = std::fs::read_to_string(workspace.path(&format!("{number:02}.sql")))?;
        // DuckDB divides decimals as floats, and so may round a half such as 23 / 40 down.
        let cents = if sql.to_lowercase().contains("round(") {
            2.0
        } else {
            1.0
        };
        Ok(Query {
            sql,
            answer: None,
            tolerance: cents * HALF_A_CENT,
        })
    });
    let engines = vec![
        (
            "Plait".to_owned(),
            Engine::Plait(options.open(workspace.path("plait"))?.connect()),
        ),
        Engine::duckdb(duckdb, workspace.path(DUCKDB_FILE))?,
    ];
    let [times] = race::run(
        &mut [Race {
            queries: queries.collect::<Result<_>>()?,
            engines,
        }],
        setup.runs,
    )
    .await?;

    let (mut report, peer) = (Report::default(), &times.engines[1]);
    report.seconds(
        "99 queries",
        times.total(0),
        peer,
        times.total(1),
        Target::AtMost(1.5),
    );
    let (number, ours, theirs) = times.worst(0, 1);
    report.seconds(
        &format!("the worst of them, query {number}"),
        ours,
        peer,
        theirs,
        Target::None,
    );
    setup.draw(
        &format!("tpcds-{scale}"),
        &format!("TPC-DS, scale {scale}"),
        &times,
    )?;
    println!(
        "TPC-DS SF{scale}, {}\n\n{report}\n{}",
        setup.describe(),
        per_query(&times)
    );
    Ok(())
}

fn generate(setup: &Setup, scale: f64, duckdb: &mut Peer) -> Result<Workspace> {
    let mut workspace = Workspace::new(setup.directory.join(format!("tpcds-{scale}")))?;
    let is_new = workspace.lacks("files");
    if is_new {
        let mut fetch = Command::new(&setup.python);
        if !fetch
            .args(["-c", include_str!("../tpcds_texts.py")])
            .arg(workspace.path(""))
            .status()?
            .success()
        {
            return Err("could not get TPC-DS's queries; the cause is above".into());
        }
    }
    let session = SessionBuilder::new().with_scale_factor(scale).build()?;
    for (table, key, write) in TABLES {
        let definition = std::fs::read_to_string(workspace.path(&format!("{table}.sql")))?;
        let (columns, _) = definition
            .rsplit_once(')')
            .ok_or("a table without columns")?;
        workspace.add_table(table, columns, key);
        if is_new {
            let rows = workspace.path("rows.csv");
            write(&session, &rows)?;
            let statements = [
                format!("{columns})"),
                format!("COPY {table} FROM {} (HEADER false)", literal(&rows)),
                format!("COPY {table} TO {}", literal(&workspace.parquet(table))),
            ];
            duckdb.load(Path::new(":memory:"), &statements)?;
        }
    }
    workspace.note_made("files")?;
    Ok(workspace)
}

fn write_lines(path: &Path, mut lines: impl Iterator<Item = impl Display>) -> Result<()> {
    let mut file = BufWriter::new(File::create(path)?);
    lines.try_for_each(|line| writeln!(file, "{line}"))?;
    Ok(file.flush()?)
}
