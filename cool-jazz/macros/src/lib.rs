//! The attributes that `cool_jazz` gives as `main` and `test`.

use proc_macro::TokenStream;
use proc_macro2::{Span, TokenStream as Code};
use quote::{quote, quote_spanned};
use syn::parse::Parser;
use syn::{AttrStyle, Error, Expr, ItemFn, Result};

/// Runs an `async fn main` by `Runtime::block_on`.
///
/// It takes `policy = "stride:slice=5ms"` and `processors = 2`. The environment overrides both, as
/// `Config::from_env` describes. If the runtime cannot start, the program says why and exits with 1.
///
/// The policy does not see the function itself, so spawn whatever computes or has a deadline.
#[proc_macro_attribute]
pub fn main(options: TokenStream, function: TokenStream) -> TokenStream {
    expand(Kind::Main, options.into(), function.into()).into()
}

/// Runs an `async fn` as a test, by `Simulation::block_on` on the virtual clock.
///
/// It takes `seed = 7`, which is 0 by default, as well as `policy` and `processors`. The environment changes
/// nothing. The test fails if it would wait for ever.
#[proc_macro_attribute]
pub fn test(options: TokenStream, function: TokenStream) -> TokenStream {
    expand(Kind::Test, options.into(), function.into()).into()
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Main,
    Test,
}

fn expand(kind: Kind, options: Code, function: Code) -> Code {
    try_expand(kind, options, function).unwrap_or_else(|error| {
        // A missing `main` would be a second, misleading error.
        let stand_in = (kind == Kind::Main).then(|| {
            quote!(
                fn main() {}
            )
        });
        let error = error.into_compile_error();
        quote!(#error #stand_in)
    })
}

fn try_expand(kind: Kind, options: Code, function: Code) -> Result<Code> {
    let ItemFn { mut attrs, vis, mut sig, block } = syn::parse2(function)?;
    attrs.iter_mut().for_each(|attribute| attribute.style = AttrStyle::Outer);
    let inner = quote!(#sig #block);
    if sig.asyncness.take().is_none() {
        return Err(Error::new_spanned(sig.fn_token, "write `async fn` here"));
    }
    if !sig.inputs.is_empty() {
        return Err(Error::new_spanned(sig.inputs, "it can have no arguments"));
    }
    let (name, (builder, seed)) = (&sig.ident, read_options(kind, options)?);
    // The variables must not hide a function of the same name.
    let hygienic = Span::mixed_site();
    Ok(match kind {
        Kind::Main => quote_spanned! { hygienic =>
            #(#attrs)* #vis #sig {
                #inner
                let start = || -> ::cool_jazz::Result<_> {
                    ::core::result::Result::Ok(#builder.config(::cool_jazz::Config::from_env()?)?.build()?)
                };
                let runtime = start().unwrap_or_else(|error| {
                    ::std::eprintln!("cannot start the runtime: {error}");
                    ::std::process::exit(1)
                });
                runtime.block_on(#name())
            }
        },
        Kind::Test => quote_spanned! { hygienic =>
            #[::core::prelude::v1::test]
            #(#attrs)* #vis #sig {
                #inner
                let seed: u64 = #seed;
                let run = || -> ::cool_jazz::Result<_> {
                    ::core::result::Result::Ok(#builder.simulate(seed)?.block_on(#name())?)
                };
                run().unwrap_or_else(|error| ::core::panic!("with the seed {seed}: {error}"))
            }
        },
    })
}

/// Gives the expressions for the builder and the seed.
fn read_options(kind: Kind, options: Code) -> Result<(Code, Code)> {
    let (mut builder, mut seed) = (quote!(::cool_jazz::Runtime::builder()), quote!(0));
    let parser = syn::meta::parser(|option| {
        let value = || option.value()?.parse::<Expr>().map(|value| quote!(#value));
        match option.path.require_ident()?.to_string().as_str() {
            "policy" => {
                let name = value()?;
                builder.extend(quote!(.policy(::cool_jazz::policy::by_name(#name)?)));
            }
            "processors" => {
                let count = value()?;
                builder.extend(quote!(.processors(#count)));
            }
            "seed" if kind == Kind::Test => seed = value()?,
            _ => {
                return Err(
                    option.error("the options are `policy`, `processors` and, for a test, `seed`")
                );
            }
        }
        Ok(())
    });
    parser.parse2(options)?;
    Ok((builder, seed))
}
