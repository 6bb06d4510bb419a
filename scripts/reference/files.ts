// The files that are made from the code: the JSON Schema, and the marked parts of docs/reference.
import { readFileSync } from 'node:fs';
import { format, resolveConfig } from 'prettier';
import { toJsonSchema } from '../../src/config/read/fields.js';
import { confJson } from '../../src/config/schema.js';
import { markdownTable, withSection } from '../../testbed/markdown.js';
import { projectRoot } from '../../testbed/project.js';
import { allCommands, type Command } from './commands.js';
import { fieldTables, limitsTable, type Node } from './fields.js';
import { metricTables } from './metrics.js';

/** Or Markdown would take `<iface>` for a tag, and `*` for emphasis. */
const literal = (text: string): string => text.replace(/[<*]/g, '\\$&');

function commandText({ synopsis, description, parameters, examples }: Command): string {
  const name = synopsis.replace(/^\S+ | [[<].*/g, '');
  const rows = parameters.map(([term, meaning]) => [`\`${term}\``, literal(meaning)]);
  const lines = examples.map(({ line, purpose }) => (purpose ? `# ${purpose}\n${line}` : line));
  return [
    `## \`${name}\``,
    `\`${synopsis}\``,
    literal(description),
    ...(rows.length > 0 ? [markdownTable(['Argument', 'Meaning'], rows)] : []),
    ...(lines.length > 0 ? [['```sh', ...lines, '```'].join('\n')] : []),
  ].join('\n\n');
}

function page(name: string, sections: Record<string, string>): [path: string, text: string] {
  const path = `docs/reference/${name}.md`;
  let text = readFileSync(projectRoot + path, 'utf8');
  for (const section of Object.entries(sections)) text = withSection(text, ...section);
  return [path, text];
}

/** What each should hold, by its path in the project. */
export async function generatedFiles(): Promise<Map<string, string>> {
  const schema = toJsonSchema(confJson);
  const files = new Map([
    ['schema/conf.schema.json', JSON.stringify(schema, null, 2)],
    page('commands', { commands: allCommands().map(commandText).join('\n\n') }),
    page('configuration', { ...fieldTables(schema as Node), limits: limitsTable() }),
    page('metrics', metricTables()),
  ]);
  for (const [path, text] of files) {
    const filepath = projectRoot + path;
    files.set(path, await format(text, { ...(await resolveConfig(filepath)), filepath }));
  }
  return files;
}
