"""`python -m tests.generate.make_genotypes` has plink2 write simulated genotypes in each format.

bcftools and tabix index four more. The files go in tests/data/genotypes, so that the tests need
none of these programs.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from tests.support import cohort, genotypes

FOLDER = cohort.FOLDER / "genotypes"
CHROMOSOMES = np.array(["1"] * 8 + ["2"] * 4 + ["X"] * 4 + ["Y", "MT"])
EXPORTS = {
    "calls": ["--make-bed", "--make-pgen", "--export bgen-1.2", "--export vcf bgz", "--export bcf"],
    "old": ["--export bgen-1.1"],
    "dosages": ["--make-pgen", "--export bgen-1.3", "--export vcf bgz vcf-dosage=DS"],
}


def simulated():
    """Subjects in another order than the panel's, their sexes, and calls by marker and subject."""
    rng = np.random.default_rng(5)
    subjects = rng.permutation(cohort.frame()["id"].unique())
    male = rng.random(len(subjects)) < 0.5
    shares = np.resize([0.3, 0.03, 0.7, 0.1, 0.5], len(CHROMOSOMES))
    shares[5] = 0
    calls = genotypes.draw(rng, shares[:, None].repeat(len(male), 1), len(shares), missing=0.02)
    single = np.isin(CHROMOSOMES, ["Y", "MT"])[:, None] | ((CHROMOSOMES == "X")[:, None] & male)
    calls[single & (calls == 1)] = 2
    calls[np.ix_(CHROMOSOMES == "Y", ~male)] = genotypes.MISSING
    return subjects, male, calls


def dosages():
    """Multiples of 1/16, which every format stores to within its own precision."""
    shape = (4, len(simulated()[0]))
    return np.round(16 * genotypes.imputed(np.random.default_rng(6), 0.2, shape, 2.0)) / 16


def vcf(subjects, lines):
    """Each line is the first five columns, FORMAT, and a cell for each subject."""
    header = [
        "##fileformat=VCFv4.2",
        *(f"##contig=<ID={name}>" for name in dict.fromkeys(line[0][0] for line in lines)),
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
        '##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage">',
        "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *map(str, subjects)]),
    ]
    rows = ("\t".join(map(str, [*a, ".", ".", ".", form, *cells])) for a, form, cells in lines)
    return "\n".join([*header, *rows, ""])


def spread():
    """Lines for `vcf`, over many windows of an index, and the calls that they hold.

    Some share a position or an ID, a deletion reaches over its neighbours, chromosome X is diploid
    at both ends, and a missing call is diploid in either sex.
    """
    male, rng = simulated()[1], np.random.default_rng(7)
    calls = genotypes.draw(rng, np.full(len(male), 0.3), 48, missing=0.02)
    single = np.isin(np.arange(48), range(18, 45))[:, None] & male
    calls[single & (calls == 1)] = 2
    cells = np.array([["0/0", "0/1", "1/1", "./."], ["0", "", "1", "./."]])[single * 1, calls]
    lines = []
    for i, row in enumerate(cells):
        place = ("1" if i < 16 else "X", 16_380 + 8_192 * (i // 2) + 10 * (i % 4 == 1))
        lines.append(((*place, f"rs{i % 40}", "A" * (50 if i == 0 else 1), "G"), "GT", row))
    return lines, calls, single


def telomere():
    """The first lines of `spread`, on two contigs that begin at position 0."""
    places = [(contig, position) for contig in ("1", "HLA-A*01:01") for position in (0, 1, 10)]
    return [
        ((*place, *line[0][2:]), *line[1:])
        for place, line in zip(places, spread()[0], strict=False)
    ]


def write_marked():
    """The lines of `spread`, most with a phase mark before each call, as VCF 4.4 allows."""
    lines = [
        (*line[:2], [f"/{cell}" for cell in line[2]] if i > 4 else line[2])
        for i, line in enumerate(spread()[0])
    ]
    text = vcf(simulated()[0], lines).replace("VCFv4.2", "VCFv4.4")
    with open(FOLDER / "marked.vcf.gz", "wb") as file:
        subprocess.run(["bgzip"], input=text.encode(), stdout=file, check=True)
    subprocess.run(["tabix", "-f", FOLDER / "marked.vcf.gz"], check=True)


def main():
    subjects, male, calls = simulated()
    FOLDER.mkdir(exist_ok=True)
    write_marked()
    indexed = (
        ("spread.vcf.gz", ("-Oz", "--tbi"), spread()[0]),
        ("spread.bcf", ("-Ob", "--csi"), spread()[0]),
        ("telomere.bcf", ("-Ob", "--csi"), telomere()),
    )
    for name, options, lines in indexed:
        command = ["bcftools", "view", "--no-version", options[0], "-o", FOLDER / name]
        subprocess.run(command, input=vcf(subjects, lines), text=True, check=True)
        subprocess.run(["bcftools", "index", "-f", options[1], FOLDER / name], check=True)
    with tempfile.TemporaryDirectory() as folder:
        genotypes.write_bed(Path(folder, "in.bed"), [calls], subjects, CHROMOSOMES, male)
        lines = [(("1", i + 1, f"rs{i}", "A", "G"), "DS", row) for i, row in enumerate(dosages())]
        Path(folder, "in.vcf").write_text(vcf(subjects, lines))
        inputs = {"calls": "--bfile in", "dosages": "--vcf in.vcf dosage=DS --double-id"}
        for name, exports in EXPORTS.items():
            for export in exports:
                command = (
                    f"plink2 --silent {inputs.get(name, inputs['calls'])} {export} --out {name}"
                )
                subprocess.run(command.split(), check=True, cwd=folder)
            for path in Path(folder).glob(f"{name}.*"):
                if path.suffix != ".log":
                    (FOLDER / path.name).write_bytes(path.read_bytes())


if __name__ == "__main__":
    main()
