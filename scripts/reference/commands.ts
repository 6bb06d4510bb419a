// The commands as --help has them, for the man page and for docs/reference/commands.md.
import type { Argv, CommandModule, Options } from 'yargs';
import { COMMANDS, COMPLETION } from '../../src/cli/commands.js';

export interface Command {
  synopsis: string;
  description: string;
  /** Its arguments, and then its options. */
  parameters: [term: string, meaning: string][];
  examples: Definition['examples'];
}

type Module = Pick<CommandModule, 'command' | 'describe' | 'builder'>;

/** What a command's builder tells yargs. */
interface Definition {
  usage?: string;
  epilogue?: string;
  positionals: Record<string, Options>;
  options: Record<string, Options>;
  examples: { line: string; purpose: string }[];
  subcommands: Module[];
}

function define({ builder }: Module): Definition {
  const definition: Definition = { positionals: {}, options: {}, examples: [], subcommands: [] };
  const notes: Record<string | symbol, (...args: never[]) => unknown> = {
    usage: (text: string) => (definition.usage = text.split('\n')[0]),
    epilogue: (text: string) => (definition.epilogue = text),
    positional: (name: string, settings: Options) => (definition.positionals[name] = settings),
    option: (name: string, settings: Options) => (definition.options[name] = settings),
    options: (each: Definition['options']) => Object.assign(definition.options, each),
    example: (line: string, purpose: string) => definition.examples.push({ line, purpose }),
    command: (subcommand: Module) => definition.subcommands.push(subcommand),
  };
  // Its other methods say how to parse, which a reader is not told.
  const recorder = new Proxy({} as Argv, {
    get:
      (_, method) =>
      (...args: never[]) => {
        notes[method]?.(...args);
        return recorder;
      },
  });
  if (typeof builder === 'function') void builder(recorder);
  return definition;
}

function explain({ describe, choices, default: value, defaultDescription }: Options): string {
  const fallback = defaultDescription ?? (value === false ? undefined : value);
  return [
    describe,
    choices && `One of ${choices.join(', ')}`,
    fallback !== undefined && `Default: ${fallback}`,
  ]
    .filter(Boolean)
    .map((sentence) => `${sentence}.`)
    .join(' ');
}

function flags(name: string, { alias, type, array }: Options): string {
  const value = type === 'boolean' ? '' : ` <${name}${array ? '...' : ''}>`;
  return `${alias ? `-${alias}, ` : ''}--${name}${value}`;
}

function commandsOf(module: Module, parent = 'quiclb-xdp'): Command[] {
  const { usage, epilogue, positionals, options, examples, subcommands } = define(module);
  const named = (text: string): string => text.replaceAll('$0', 'quiclb-xdp');
  const synopsis = named(usage ?? `${parent} ${[module.command].flat()[0]}`);
  if (subcommands.length > 0) return subcommands.flatMap((subcommand) => commandsOf(subcommand, synopsis));
  const parameters: Command['parameters'] = Object.entries(positionals).map(([name, settings]) => [
    name,
    explain(settings),
  ]);
  for (const [name, settings] of Object.entries(options))
    if (!settings.hidden) parameters.push([flags(name, settings), explain(settings)]);
  return [
    {
      synopsis,
      description: named(`${module.describe}. ${epilogue ?? ''}`.trim()),
      parameters,
      examples: examples.map(({ line, purpose }) => ({ line: named(line), purpose })),
    },
  ];
}

export const allCommands = (): Command[] => [...COMMANDS, COMPLETION].flatMap((module) => commandsOf(module));
