# Two plain libraries, which Python loads by ctypes: the fused solver, and the driver of cuDSS.
enable_language(CUDA)
if(CMAKE_CUDA_COMPILER_VERSION VERSION_LESS 12)
  message(FATAL_ERROR "The CUDA back end needs nvcc 12 or later; TURBOMPC_CUDA=OFF skips it")
endif()

set(TURBOMPC_CUDSS_ROOT "" CACHE PATH "Link to the cuDSS here, instead of finding it at run time")
set(TURBOMPC_CUDA_MACHINES "" CACHE STRING "Such as sm_75,sm_120, in place of all of them")

# Machine code runs on later GPUs of its major version, and the driver compiles PTX for the rest.
set(machines sm_75,sm_80,sm_90)
if(CMAKE_CUDA_COMPILER_VERSION VERSION_GREATER_EQUAL 12.8)
  string(APPEND machines ,sm_100,sm_120)
endif()
if(TURBOMPC_CUDA_MACHINES)
  set(machines ${TURBOMPC_CUDA_MACHINES})
endif()

function(add_cuda_library name)
  add_library(${name} SHARED ${ARGN})
  set_target_properties(${name} PROPERTIES CUDA_STANDARD 17 CUDA_ARCHITECTURES OFF
                        CUDA_VISIBILITY_PRESET hidden CUDA_RUNTIME_LIBRARY Static)
  target_compile_definitions(${name} PRIVATE TG_BUILD=cuda)
  target_include_directories(${name} SYSTEM PRIVATE "${JAXLIB_FOLDER}/include"
                             ${CMAKE_CUDA_TOOLKIT_INCLUDE_DIRECTORIES})
  set(device_flags --gpu-architecture=compute_75 --gpu-code=${machines},compute_75 -Xptxas=-v
                   -Xcompiler=-Wall,-Wextra $<$<BOOL:${TURBOMPC_WERROR}>:--Werror=all-warnings>)
  set(host_flags -Wall -Wextra $<$<BOOL:${TURBOMPC_WERROR}>:-Werror>)
  target_compile_options(${name} PRIVATE "$<$<COMPILE_LANGUAGE:CUDA>:${device_flags}>"
                         "$<$<COMPILE_LANGUAGE:CXX>:${host_flags}>")
  install(TARGETS ${name} LIBRARY DESTINATION turbompc_gym)
endfunction()

add_cuda_library(turbompc_cuda fused.cu whole_launch.cpp driver.cpp ../bindings/cuda_handlers.cpp)
target_link_libraries(turbompc_cuda PRIVATE ${CMAKE_DL_LIBS})
target_link_options(turbompc_cuda PRIVATE LINKER:--no-undefined)

# By default cuDSS's symbols stay undefined, and Python loads its wheel first.
add_cuda_library(turbompc_cudss cudss_loop.cu cudss_plan.cpp ../bindings/cudss_handlers.cpp)
if(TURBOMPC_CUDSS_ROOT)
  target_compile_definitions(turbompc_cudss PRIVATE TG_CUDSS_HEADER)
  target_include_directories(turbompc_cudss SYSTEM PRIVATE "${TURBOMPC_CUDSS_ROOT}/include")
  target_link_libraries(turbompc_cudss PRIVATE "${TURBOMPC_CUDSS_ROOT}/lib/libcudss.so.1")
  target_link_options(turbompc_cudss PRIVATE LINKER:--no-undefined,--allow-shlib-undefined)
  set_target_properties(turbompc_cudss PROPERTIES INSTALL_RPATH_USE_LINK_PATH ON)
endif()
