"""`jenjoi place-sensors`: where new stations would help most."""

from argparse import Namespace

import jenjoi
from jenjoi.cli.inputs import read_field
from jenjoi.cli.outputs import write_csv
from jenjoi.cli.paths import check_file
from jenjoi.data.tables.series import read_plain_table


def run(args: Namespace) -> None:
    check_file(args.out, args.overwrite, args.existing, args.mask)
    existing = args.existing and read_plain_table([args.existing])
    mask = args.mask and read_field(args.mask, None)
    sites = jenjoi.place_sensors(jenjoi.load(args.model), args.count, args.std, existing=existing, mask=mask)
    print(sites.to_string(index=False, float_format="{:.5g}".format))
    if args.out:
        write_csv(args.out, [sites])
        print(f"wrote {args.out}")
