// Prints quiclb-xdp(8), from the same definitions as --help.
import { readFileSync } from 'node:fs';
import { allCommands, type Command } from '../scripts/reference/commands.js';
import { SUMMARY } from '../src/cli/commands.js';

const FILES = {
  '/etc/quiclb-xdp/conf.json':
    'The configuration, unless the current folder has a conf.json. quiclb-xdp init writes one.',
  '/etc/default/quiclb-xdp':
    'Options for the units quiclb-xdp@IFACE, quiclb-xdp-join and quiclb-xdp-decap@IFACE, and for stamp in that of nginx.',
  '/usr/share/quiclb-xdp/monitoring/': 'Alerts for Prometheus, and a dashboard for Grafana.',
  '/usr/share/doc/quiclb-xdp/README.md': 'The start of the manual, which also describes the configuration.',
};

const EXIT_STATUS = { 0: 'Success.', 1: 'A failure at run time.', 2: 'Bad usage or configuration.' };

/** The leading \& keeps a dot or an apostrophe from being read as a request. */
const roff = (text: string): string =>
  `\\&${text.replaceAll('\\', '\\e').replaceAll('-', '\\-').replaceAll("'", '\\(aq').replaceAll('`', '')}`;

const item = (term: string, text: string): string[] => ['.TP', `\\fB${roff(term)}\\fR`, roff(text)];
const items = (texts: Record<string, string>): string[] =>
  Object.entries(texts).flatMap((entry) => item(...entry));

function section({ synopsis, description, parameters, examples }: Command): string[] {
  return [
    `.SS "${roff(synopsis)}"`,
    roff(description),
    ...parameters.flatMap((parameter) => item(...parameter)),
    ...examples.flatMap(({ line, purpose }) => [
      '.PP',
      roff(`${purpose || 'For example'}:`),
      '.RS',
      roff(line),
      '.RE',
    ]),
  ];
}

const { version } = JSON.parse(readFileSync(new URL('../package.json', import.meta.url), 'utf8'));
const date = new Date(1000 * Number(process.env.SOURCE_DATE_EPOCH) || Date.now()).toISOString().slice(0, 10);

console.log(
  [
    `.TH QUICLB-XDP 8 ${date} "quiclb-xdp ${version}"`,
    // Options and paths are there to be copied, so none is hyphenated.
    '.nh',
    '.ad l',
    '.SH NAME',
    `quiclb-xdp \\- ${SUMMARY}`,
    '.SH SYNOPSIS',
    roff('quiclb-xdp <command> [options]'),
    '.SH OPTIONS',
    ...items({
      '-h, --help': 'Show help, for the program or for a command.',
      '--version': 'Show the version.',
    }),
    '.SH COMMANDS',
    ...allCommands().flatMap(section),
    '.SH "EXIT STATUS"',
    ...items(EXIT_STATUS),
    '.SH FILES',
    ...items(FILES),
  ].join('\n'),
);
