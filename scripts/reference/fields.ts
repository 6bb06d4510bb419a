// The keys of conf.json and its limits, as the tables of docs/reference/configuration.md.
import { LIMITS } from '../../src/config/limits.js';
import { formatSize } from '../../src/config/read/files.js';
import { grouped } from '../../src/config/values/text.js';
import { markdownTable } from '../../testbed/markdown.js';

/** What this needs of a JSON Schema. */
export interface Node {
  type?: string | string[];
  description?: string;
  enum?: (string | number)[];
  minimum?: number;
  maximum?: number;
  anyOf?: Node[];
  items?: Node;
  properties?: Record<string, Node>;
}

/** The keys whose own keys have a table apart. Those of the others are listed as in `tunnel.port`. */
const TABLES = ['services', 'servers', 'health', 'retry', 'cid_configs'];

const formsOf = (node: Node): Node[] => node.anyOf?.flatMap(formsOf) ?? [node];

const keysOf = (node: Node): [string, Node][] =>
  formsOf(node).flatMap(({ properties = {}, items }) => (items ? keysOf(items) : Object.entries(properties)));

function formText({ type, enum: choices, minimum, maximum, items }: Node): string {
  if (items) return formsOf(items).some((form) => form.enum) ? `a list of ${valuesText(items)}` : 'a list';
  if (choices && type === 'integer') return `${choices[0]} to ${choices.at(-1)}`;
  if (choices) return choices.map((choice) => `\`${choice}\``).join(', ');
  // Only a time may have a fraction.
  if (type === 'number') return `${minimum} to ${maximum} s`;
  if (type === 'integer') return maximum ? `${minimum} to ${maximum}` : 'a number';
  return { boolean: '`true`, `false`', object: 'an object' }[String(type)] ?? 'text';
}

function valuesText(node: Node): string {
  const forms = formsOf(node);
  const isTime = forms.some(({ type }) => type === 'number');
  const texts = forms.filter(({ type }) => !(isTime && type === 'string')).map(formText);
  const lists = texts.map((text) =>
    texts.includes(text.replace('a list of ', '')) && text.startsWith('a list') ? 'a list' : text,
  );
  return [...new Set(lists)].join(', or ');
}

export function fieldTables(schema: Node): Record<string, string> {
  const tables: Record<string, string> = {};
  const rowsOf = (node: Node, prefix = ''): string[][] =>
    keysOf(node).flatMap(([key, field]) => {
      const row = [`\`${prefix}${key}\``, valuesText(field), field.description ?? ''];
      if (!TABLES.includes(key))
        return [...(field.description ? [row] : []), ...rowsOf(field, `${prefix}${key}.`)];
      addTable(key, field);
      return [row];
    });
  const addTable = (name: string, node: Node): void => {
    tables[name] = markdownTable(['Key', 'Takes', 'Meaning'], rowsOf(node));
  };
  addTable('top', schema);
  return tables;
}

export function limitsTable(): string {
  const counts = {
    Services: LIMITS.services,
    'Servers in all': LIMITS.servers,
    'Listen addresses in all. `":443"` counts as two, and a range as one': LIMITS.listenAddresses,
    "The same, after each range is cut where another listener's ports begin or end": LIMITS.listenPieces,
    'Addresses of `nat_source` that are used, in each family': LIMITS.natSources,
    'Prefixes in one `allow` or `deny`': LIMITS.prefixes,
    'Prefixes in all. Services with the same two lists count once': LIMITS.prefixesInAll,
    'Routes of a service': LIMITS.routes,
    'Names of a route': LIMITS.routeNames,
    'Protocols of a route': LIMITS.routeProtocols,
    'Keys of `retry`': LIMITS.tokenKeys,
    'Versions in `allow_versions` or `deny_versions`': LIMITS.otherVersions,
    'Host names and `srv` entries in all': LIMITS.hostNames,
    'Servers of one host name or `srv` entry': LIMITS.serversOfName,
    'Characters in a name': LIMITS.nameLength,
    'JSON values, or words of `nginx.conf`': LIMITS.values,
    'Depth of their nesting': LIMITS.nesting,
    'Depth of `include`': LIMITS.includeDepth,
    'Files and folders that `include` visits': LIMITS.includedFiles,
  };
  return markdownTable(
    ['What', 'At most'],
    [
      ...Object.entries(counts).map(([what, count]) => [what, grouped(count)]),
      ['Size of `conf.json`, or of `nginx.conf` with the files that it names', formatSize(LIMITS.fileOctets)],
      ['Size of a key file', formatSize(LIMITS.keyFileOctets)],
    ],
  );
}
